export { hashMany, hashOne } from '../core/siphash.as';
export { appendEntries, extractEntries, locateSpots } from '../win/table.as';
export { findNames, forgetName, keepName, nameCacheBytes } from './name-cache.as';
export { slotsOfNames } from './slots.as';
