export { hashMany, hashOne } from '../core/siphash.as';
export { appendEntries, extractEntries } from '../win/table.as';
