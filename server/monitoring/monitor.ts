import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type { Logger } from 'pino';
import { Registry } from 'prom-client';
import type { Services } from '../commands/context.js';
import type { Backend } from '../keyspace/backend.js';
import { formatAddress, listen } from '../net/address.js';
import { addClusterMetrics } from './cluster-metrics.js';
import type { ErrorWatch } from './error-watch.js';
import { FilterMetrics } from './filter-metrics.js';
import { type ScrapeRules, scrapeRightOf } from './scrape-access.js';
import { addProcessMetrics, addServiceMetrics } from './server-metrics.js';

export const MAX_HTTP_CONNECTIONS = 32;
const HTTP_TIMEOUT_MS = 10_000;
const SAMPLES_WITH_KEYS = /^\w+\{key=[^\n]*\n/gm;
const HEADERS = { allow: 'GET, HEAD', 'www-authenticate': 'Basic realm="ebbd", charset="UTF-8"' };

/** The HTTP port: metrics, liveness and readiness. It answers from before the data is loaded until the very end. */
export class Monitor {
  port = 0;
  /** Set when the server begins to stop, so that a balancer sends it no more clients. */
  stopping = false;
  private readonly registry = new Registry();
  private readonly server: Server;
  private readonly sampler: NodeJS.Timeout;
  private backend: Backend | null = null;
  private awaited: string | null = null;
  private filters: FilterMetrics | null = null;
  /** Scrapes that overlap share one walk over the filters. */
  private scraping: Promise<string> | null = null;

  static async open(address: string, port: number, rules: ScrapeRules, log: Logger): Promise<Monitor> {
    const monitor = new Monitor(rules, log);
    monitor.port = await listen(monitor.server, address, port, '--metrics-port').catch((error) => {
      monitor.close();
      throw error;
    });
    monitor.server.on('error', (error) => log.error({ err: error }, 'could not accept a metrics connection'));
    log.info(
      { metricsPort: monitor.port },
      `serving metrics at http://${formatAddress(address, monitor.port)}/metrics`,
    );
    return monitor;
  }

  private constructor(
    private readonly rules: ScrapeRules,
    private readonly log: Logger,
  ) {
    const limits = {
      headersTimeout: HTTP_TIMEOUT_MS,
      requestTimeout: HTTP_TIMEOUT_MS,
      connectionsCheckingInterval: 5000,
    };
    this.server = createServer(limits, (request, response) => this.answer(request, response));
    this.server.maxConnections = MAX_HTTP_CONNECTIONS;
    this.server.maxRequestsPerSocket = 16;
    this.server.timeout = HTTP_TIMEOUT_MS;
    this.sampler = addProcessMetrics(this.registry, () => this.state === 'ready');
  }

  /** Takes what a starting node is waiting for, or null. */
  noteWait(what: string | null): void {
    this.awaited = what;
  }

  /** Call once the data is loaded. */
  attach(services: Services, watch: ErrorWatch): void {
    addServiceMetrics(this.registry, services);
    const health = services.backend.clusterHealth?.bind(services.backend);
    if (health) addClusterMetrics(this.registry, health);
    this.filters = new FilterMetrics(this.registry, services.backend, watch);
    this.backend = services.backend;
  }

  close(): void {
    clearInterval(this.sampler);
    this.server.close();
    this.server.closeAllConnections();
  }

  private get state(): string {
    if (this.stopping) return 'stopping';
    if (this.backend === null) return this.awaited === null ? 'loading' : `waiting for ${this.awaited}`;
    return this.backend.ready ? 'ready' : (this.backend.unreadyReason ?? 'not taking writes');
  }

  private answer(request: IncomingMessage, response: ServerResponse): void {
    const { method, url = '' } = request;
    const send = (status: number, body: string, type = 'text/plain'): void =>
      void response.writeHead(status, { ...HEADERS, 'content-type': type }).end(body);
    const [path] = url.split('?');
    if (method !== 'GET' && method !== 'HEAD') send(405, 'use GET\n');
    else if (path === '/livez') send(200, 'alive\n');
    else if (path === '/readyz') send(this.state === 'ready' ? 200 : 503, `${this.state}\n`);
    else if (path !== '/metrics') send(404, 'try /metrics, /livez or /readyz\n');
    else {
      this.metricsFor(request).then(
        (text) =>
          text === null
            ? send(401, "give the server's user name and password, as Basic authentication\n")
            : send(200, text, this.registry.contentType),
        (error) => {
          this.log.error({ err: error }, 'could not gather the metrics');
          send(500, 'see the server log\n');
        },
      );
    }
  }

  /** Null if the request may read none. */
  private async metricsFor(request: IncomingMessage): Promise<string | null> {
    const right = await scrapeRightOf(request, this.rules);
    if (right === 'none') return null;
    this.scraping ??= this.scrape().finally(() => {
      this.scraping = null;
    });
    const text = await this.scraping;
    return right === 'all' ? text : text.replace(SAMPLES_WITH_KEYS, '');
  }

  private async scrape(): Promise<string> {
    await this.filters?.refresh();
    return this.registry.metrics();
  }
}
