/** A bundle has no package.json to read this from. A test holds the two equal. */
export const VERSION = '0.2.0';

/** The Redis whose generic commands we follow. Clients choose features by this number. */
export const REDIS_VERSION = '7.0.0';
