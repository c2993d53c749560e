// Preloaded into a node. On SIGUSR2 it stops sending and hearing heartbeats, so it goes on thinking that it owns
// its groups after others take them over. With NO_FENCE set, its appends also name no expected sequence.
import { register } from 'node:module';

// The build joins the cluster's modules into one that does not export these classes, so a hook makes it do so.
const BUNDLE = new URL('../../dist/server/cluster/join.bundle.js', import.meta.url).href;
const hook = `export async function load(url, context, next) {
  const loaded = await next(url, context);
  if (url !== ${JSON.stringify(BUNDLE)}) return loaded;
  return { ...loaded, source: Buffer.from(loaded.source) + 'export { FencedStream, Membership };' };
}`;
register(`data:text/javascript,${encodeURIComponent(hook)}`);
const { FencedStream, Membership } = await import(BUNDLE);

process.on('SIGUSR2', () => {
  Membership.prototype.send = async () => undefined;
  Membership.prototype.hear = () => undefined;
});

if (process.env.NO_FENCE) {
  FencedStream.prototype.append = async function append(subject, bytes) {
    return (await this.nats.js.publish(subject, bytes)).seq;
  };
}
