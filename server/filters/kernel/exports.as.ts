export { hashMany, hashOne } from '../core/siphash.as';
export { appendEntries, extractEntries, locateSpots } from '../win/table.as';
export { slotsOfNames } from './slots.as';
