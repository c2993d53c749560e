export { appendEntries, extractEntries } from './cuckoo.as';
export { hashMany, hashOne } from './siphash.as';
