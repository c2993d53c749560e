/** The commands of Redis's sets that need no list of the members. */
import { type CommandFlag, type CommandSpec, group, KEY, many, text } from './command-spec.js';

const READ: CommandFlag[] = ['readonly', 'fast'];
const MEMBER = text('member');

export const SET_COMMANDS: readonly CommandSpec[] = group(
  'set',
  [
    'sadd',
    -3,
    'Adds all the members, or none if it fails. Replies with the number that were new.',
    ['write', 'denyoom', 'fast'],
    [KEY, many(MEMBER)],
  ],
  ['sismember', 3, 'Replies 1 if the set has the member, and otherwise 0.', READ, [KEY, MEMBER]],
  ['smismember', -3, 'SISMEMBER for several members. Replies with an array.', READ, [KEY, many(MEMBER)]],
  [
    'srem',
    -3,
    'Removes members, and the key with the last of them. Replies with the number removed.',
    ['write', 'fast'],
    [KEY, many(MEMBER)],
  ],
  ['scard', 2, 'Replies with the number of members.', READ, [KEY]],
);
