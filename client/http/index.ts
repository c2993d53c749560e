/** `ebbd/http`: webhooks that are handled once. It loads no framework. */

export { expressMiddleware } from './express.js';
export { fastifyHook } from './fastify.js';
export { wrapFetch } from './fetch.js';
export type { HttpFilter, HttpOptions } from './guard.js';
