import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ByteReader } from '../../server/storage/bytes.js';
import { FORMAT_VERSION } from '../../server/storage/errors.js';
import { readIdentity, readPlan } from '../../server/storage/identity.js';
import * as records from '../../server/storage/records.js';
import * as parts from '../../server/storage/snapshot-writer.js';
import { FakeClock } from '../support/fake-clock.js';
import { runEbbd } from '../support/processes.js';
import { fieldsOf } from '../support/raw-client.js';
import { copyOf, fixture, framesOf, launchOn, newestLog } from './directories.js';

/** An INFO reply, less what a release may change without changing any answer. */
function lasting(info) {
  const { memory_bytes: _, estimated_error: __, ...fields } = fieldsOf(info);
  return fields;
}

describe.each(Array.from({ length: FORMAT_VERSION }, (_, index) => index + 1))('format %i', (format) => {
  const answers = () => JSON.parse(readFileSync(join(fixture(format), 'answers.json'), 'utf8'));
  const open = (name: string) => {
    const clock = new FakeClock();
    clock.stepWall(answers().wall - clock.wall());
    return launchOn(copyOf(join(fixture(format), name)), clock);
  };

  const ways = ['as it is', 'once saved again', ...(format > 1 ? ['from its backup file'] : [])];

  test.each(ways)('gives the answers of the server that wrote it, %s', async (how) => {
    let running = await open('data');
    if (how === 'from its backup file') {
      await running.client.ask('FLUSHALL');
      const url = `redis://127.0.0.1:${running.port}`;
      expect(await runEbbd(['restore', '--url', url, join(fixture(format), 'backup')])).toMatchObject({ code: 0 });
    }
    if (how === 'once saved again')
      running = await running.server.stop().then(() => launchOn(running.dir, running.clock));
    const { client, clock } = running;
    expect(await client.ask('REPLAY.MCHECK replay i100 i101 i139 i140')).toEqual([1, 0, 1, 0]);
    for (const { wait, command, reply } of answers().steps) {
      if (!command) clock.advance(wait);
      else if (command.includes('.INFO')) expect(fieldsOf(await client.ask(command))).toMatchObject(lasting(reply));
      else expect(await client.ask(command), command).toEqual(reply);
    }
  });

  test('keeps a FLUSHALL', async () => {
    const { client } = await open('flushed');
    expect(await client.pipeline('KEYS *', 'WIN.CHECK after a')).toEqual([['after'], 1]);
  });
});

test("the present format's fixture has every kind of snapshot part", () => {
  const found = framesOf(join(fixture(FORMAT_VERSION), 'data/snapshot')).map(({ payload }) => payload[0]);
  const kinds = Object.values(parts).filter((value) => typeof value === 'number' && value < parts.KINDS);
  expect(new Set(found.map((byte) => byte % parts.KINDS))).toEqual(new Set(kinds));
  expect(Math.max(...found)).toBeGreaterThan(parts.KINDS);
});

test("the present format's fixture has every kind of record", () => {
  const { TIME, SKEW, USE, REMOVE, EVICT, CREATE, EXPIRY, CONTROL, LEASE, CLAIM, UNPARK } = records;
  const found = new Set();
  for (const name of ['data', 'flushed']) {
    for (const { payload } of framesOf(newestLog(join(fixture(FORMAT_VERSION), name)))) {
      for (const input = new ByteReader(payload); !input.done; ) {
        const opcode = input.byte();
        found.add(opcode);
        if (opcode === LEASE) input.at += 8;
        if (opcode === TIME || opcode === USE || opcode === LEASE) input.varint();
        else if (opcode === CREATE) readIdentity(input);
        else if (opcode === CONTROL || opcode === records.DATABASE) input.byte();
        else if (opcode === records.RENAME || opcode === records.STRING_TABLE) input.blob();
        else if (opcode === records.MARK || opcode === records.RETIME_STRING) input.at += 16;
        else if (opcode === records.SET_STRING) {
          input.at += 16;
          input.blob();
        } else if (opcode === records.ALTER) readPlan(input);
        else if (opcode === records.ABANDON) input.varint();
        else if (opcode === records.DELIVER)
          for (const read of ['varint', 'varint', 'blob', 'double', 'blob']) input[read]();
        else if (opcode >= CLAIM && opcode <= UNPARK) input.at += 8;
        else if (opcode < TIME || [SKEW, REMOVE, EVICT, EXPIRY].includes(opcode)) input.at += 8;
      }
    }
  }
  const kinds = Object.values(records).filter((value) => typeof value === 'number' && value >= records.TIME);
  expect([...found]).toEqual(expect.arrayContaining([0, 1, 2, ...kinds]));
});
