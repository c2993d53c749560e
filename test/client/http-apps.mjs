// One route on each framework. `work` gives a status or throws, and each function gives a listening server.
import { once } from 'node:events';
import { serve } from '@hono/node-server';
import express5 from 'express';
import express4 from 'express4';
import fastify from 'fastify';
import { Hono } from 'hono';

async function listening(server) {
  await once(server, 'listening');
  return server;
}

function onExpress(express, http, filter, options, handler) {
  return listening(express().post('/', http.expressMiddleware(filter, options), handler).listen(0, '127.0.0.1'));
}

async function onFastify(http, filter, options, handler) {
  const app = fastify().post('/', { preHandler: http.fastifyHook(filter, options) }, handler);
  await app.listen({ port: 0, host: '127.0.0.1' });
  return app.server;
}

export const APPS = {
  'Express 4': (http, filter, options, work) =>
    onExpress(express4, http, filter, options, (_request, response, next) => {
      work().then((status) => response.status(status).send('own'), next);
    }),
  'Express 5': (http, filter, options, work) =>
    onExpress(express5, http, filter, options, async (_request, response) => {
      response.status(await work()).write('ow');
      response.end('n');
    }),
  Fastify: (http, filter, options, work) =>
    onFastify(http, filter, options, async (request, reply) => {
      reply.code(await work());
      return request.socket.destroyed ? undefined : 'own';
    }),
  'Fastify, returning the reply': (http, filter, options, work) =>
    onFastify(http, filter, options, async (_request, reply) => {
      work().then(
        (status) => void reply.code(status).send('own'),
        (error) => void reply.send(error),
      );
      return reply;
    }),
  Hono: (http, filter, options, work) => {
    const handler = http.wrapFetch(filter, async (_request, context) => context.text('own', await work()), options);
    const app = new Hono().post('/', (context) => handler(context.req.raw, context));
    app.onError((_error, context) => context.text('failed', 500));
    return listening(serve({ fetch: app.fetch, port: 0, hostname: '127.0.0.1', overrideGlobalObjects: false }));
  },
};
