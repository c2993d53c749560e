/** A filter with PARTITIONS is several keys, each of which knows only its own share of the items. */
import { crc32 } from 'node:zlib';
import { CommandError, quoted } from '../../protocol/errors.js';
import type { Request } from '../../protocol/request.js';
import type { Plan } from '../filters/core/filter.js';
import type { Entry } from '../keyspace/entry.js';
import type { Traits } from '../plans.js';

const PARTITION_SUFFIX = /:([1-9]\d*)$/;

export function checksItems({ options, takesAnyItem }: Plan & Traits): boolean {
  return (options.partitions as number) > 1 && !takesAnyItem;
}

/**
 * Throws if an item, from argument `first` on, belongs to another key of the filter. The other keys may be on
 * other nodes, so it goes by the name alone. A filter's own name may end in a number, so any key may be partition 0.
 */
export function requireOwnItems(request: Request, entry: Entry, first: number): void {
  const partitions = entry.plan.options.partitions as number;
  const own = Number(PARTITION_SUFFIX.exec(entry.key)?.[1] ?? 0);
  for (let index = first; index < request.count; index++) {
    const partition = crc32(request.bytes.subarray(request.start(index), request.end(index))) % partitions;
    if (partition === 0 || partition === own) continue;
    throw new CommandError(
      `the filter has PARTITIONS ${partitions}, and ${quoted(request.text(index))} belongs to partition ${partition}, ` +
        'which is another key; use a client with the same partitions',
    );
  }
}
