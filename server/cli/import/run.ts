import { type Endpoint, parseEndpoint } from '../../../client/wire/endpoint.js';
import { messageOf } from '../../../protocol/errors.js';
import { credentialsFor } from '../flags.js';
import { Changes } from './changes.js';
import { describeUnserved, Survey } from './check.js';
import { Copier, reasonAgainstDatabase } from './copier.js';
import { Deployment, infoField, keyCounts } from './deployment.js';
import { type Part, partsOf } from './source.js';
import { StatusLine } from './status-line.js';
import { Transfer } from './transfer.js';

const REDIS_PORT = '6379';
const LEFT_BEHIND = 2;

interface ImportFlags {
  readonly from: string;
  readonly url?: string;
  readonly match: string;
  readonly check?: boolean;
  readonly follow?: boolean;
  readonly timeout: number;
}

interface Job {
  readonly source: Deployment;
  readonly pattern: string;
  readonly fromDatabase?: number;
  readonly intoDatabase?: number;
}

function parseUrl(flag: '--from' | '--url', text: string): { endpoint: Endpoint; database?: number } {
  try {
    if (!URL.canParse(text)) return { endpoint: parseEndpoint(text) };
    const url = new URL(text);
    const database = /^\/\d{1,9}$/.test(url.pathname) ? Number(url.pathname.slice(1)) : undefined;
    if (database !== undefined) url.pathname = '';
    if (flag === '--from') url.port ||= REDIS_PORT;
    // ebbd's password is not for Redis to see.
    return { endpoint: parseEndpoint(url.href, flag === '--url' ? credentialsFor(text) : {}), database };
  } catch (error) {
    throw new Error(`${flag}: ${messageOf(error)}`);
  }
}

export async function runImport(flags: ImportFlags): Promise<void> {
  if (flags.url === undefined && !flags.check) throw new Error('give the ebbd server to copy into, with --url');
  const from = parseUrl('--from', flags.from);
  const into = flags.url === undefined ? undefined : parseUrl('--url', flags.url);
  if (into?.database && from.database === undefined)
    throw new Error('--url names a database, so --from must name the one to copy into it');
  const source = new Deployment({ role: 'source', endpoint: from.endpoint, timeoutMs: flags.timeout });
  const target = into && new Deployment({ role: 'target', endpoint: into.endpoint, timeoutMs: flags.timeout });
  const job: Job = {
    source,
    pattern: Buffer.from(flags.match).toString('latin1'),
    fromDatabase: from.database,
    intoDatabase: from.database === undefined ? undefined : into?.database,
  };
  try {
    await source.open();
    await target?.open();
    await refuseWrongServers(source, target);
    const isWhole = target && !flags.check ? await copy(job, target, flags.follow === true) : await check(job, target);
    if (!isWhole) process.exitCode = LEFT_BEHIND;
  } finally {
    source.close();
    target?.close();
  }
}

async function refuseWrongServers(source: Deployment, target: Deployment | undefined): Promise<void> {
  const infos = await source.info('server');
  if (infos.some((info) => infoField(info, 'ebbd_version')))
    throw new Error('the source is ebbd, which cannot list its strings; use ebbd backup and ebbd restore');
  const ids = infos.map((info) => infoField(info, 'run_id')).filter(Boolean);
  if ((await target?.info('server'))?.some((info) => ids.includes(infoField(info, 'run_id'))))
    throw new Error('--from and --url are the same server');
}

function wants({ fromDatabase }: Job, database: number): boolean {
  return fromDatabase === undefined || fromDatabase === database;
}

async function wantedParts(job: Job): Promise<Part[]> {
  return (await partsOf(job.source)).filter(({ database }) => wants(job, database));
}

/** Gives whether every key would move. */
async function check(job: Job, target: Deployment | undefined): Promise<boolean> {
  const unserved = describeUnserved(await job.source.info('commandstats'));
  const survey = new Survey(job.source, job.pattern);
  for (const part of await wantedParts(job)) {
    await survey.add(part, reasonAgainstDatabase(job.intoDatabase ?? part.database, target?.isCluster ?? false));
  }
  console.log([...survey.lines, ...unserved].join('\n'));
  return survey.tally.leftBehind('').length === 0;
}

/** Gives whether every key moved. */
async function copy(job: Job, target: Deployment, follows: boolean): Promise<boolean> {
  const status = new StatusLine();
  const copier = new Copier(job.source, target, follows, job.intoDatabase);
  const transfer = new Transfer(copier, status, (database) => wants(job, database));
  const changes = follows ? new Changes(job.source, job.pattern) : undefined;
  const startedAt = performance.now();
  if (job.fromDatabase !== undefined) status.say(`copying database ${job.fromDatabase} alone, as --from names it`);
  if (changes) {
    if ((await target.info('keyspace')).flatMap(keyCounts).some(([, keys]) => keys > 0))
      status.say('the target is not empty: a key that the source deleted before now stays there');
    transfer.listenForStop();
    await changes.start();
  }
  try {
    await transfer.copy(await wantedParts(job), job.pattern, changes);
    if (changes) await transfer.follow(changes, startedAt);
  } catch (error) {
    const remedy = follows ? 'empty the target and run it again' : 'run it again';
    throw new Error(`${messageOf(error)}\nThe import is incomplete, and the source is unchanged: ${remedy}.`);
  } finally {
    status.hide();
  }
  const leftBehind = copier.tally.leftBehind('ebbd: left behind');
  status.say(...leftBehind);
  return leftBehind.length === 0;
}
