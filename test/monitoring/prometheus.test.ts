/** Runs the alerts and the dashboard of docs/examples in a real Prometheus. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { parse, stringify } from 'yaml';
import { startNats } from '../support/nats.js';
import { readPage } from '../support/pages.js';
import { freePort } from '../support/ports.js';
import { Child, ROOT, run, tempDir, until } from '../support/processes.js';
import { launchRaw } from '../support/raw-client.js';

const ALERTS = join(ROOT, 'docs/examples/alerts.yml');
const { groups } = parse(readPage('docs/examples/alerts.yml'));
const rules = groups.flatMap((group) => group.rules);
const { panels } = JSON.parse(readPage('docs/examples/dashboard.json'));

/** For each alert: a series, its values in health and in trouble, a minute apart, and any series that both cases need. */
const CASES = {
  EbbdDown: ['up', '1x20', '0x20', { ebbd_ready: '1' }],
  EbbdNotReady: ['ebbd_ready', '1x17 0 0 0', '0x20'],
  EbbdRefusingItems: ['ebbd_errors_total{code="OOM"}', '7x20', '0+1x20'],
  EbbdMemoryNearLimit: ['ebbd_memory_used_bytes', '79x20', '81x20', { ebbd_memory_limit_bytes: '100x20' }],
  EbbdFilterOverfull: ['ebbd_filters_over_error', '0x20', '1x20'],
  EbbdSnapshotFailed: ['ebbd_snapshot_failed', '0x20', '1x20'],
  EbbdConnectionsNearLimit: ['ebbd_connections', '79x20', '81x20', { ebbd_connections_limit: '100x20' }],
  EbbdUnsupportedCommand: ['ebbd_errors_total{code="UNSUPPORTED"}', '7x20', '0+1x20'],
  EbbdWrongPasswords: ['ebbd_errors_total{code="WRONGPASS"}', '0+1x20', '0+3x20'],
  EbbdSlowReplies: [
    'ebbd_reply_latency_seconds_bucket{le="0.05"}',
    '0+100x20',
    '0+90x20',
    {
      'ebbd_reply_latency_seconds_bucket{le="0.1"}': '0+100x20',
      'ebbd_reply_latency_seconds_bucket{le="+Inf"}': '0+100x20',
    },
  ],
  EbbdGroupsUnserved: ['ebbd_cluster_groups_unserved', '0x19 1', '1x20'],
  EbbdJetStreamDown: ['ebbd_nats_jetstream_up', '1x19 0', '0x20'],
  EbbdJetStreamFull: ['ebbd_nats_storage_full', '0x20', '1x20'],
  EbbdJetStreamFilling: ['ebbd_nats_storage_free_bytes', '9000-1x20', '9000-10x20'],
  EbbdCannotLoseNode: ['ebbd_cluster_can_lose_node', '1x20', '0x20'],
  EbbdGroupsWithoutStandby: ['ebbd_cluster_groups_without_standby', '0x20', '1x20'],
  EbbdStandbyBehind: ['ebbd_cluster_standby_lag_messages', '9000x20', '11000x20'],
  EbbdGroupsKeepMoving: ['ebbd_cluster_takeovers_total', '0x10 16x9', '0+1x20'],
};

function yamlFile(content) {
  const file = join(tempDir(), 'file.yml');
  writeFileSync(file, stringify(content, { aliasDuplicateObjects: false }));
  return file;
}

async function expectPromtoolToPass(...args) {
  const { code, stdout, stderr } = await run('promtool', args);
  expect(code, stdout + stderr).toBe(0);
}

it('has rules that promtool accepts', () => expectPromtoolToPass('check', 'rules', '--lint-fatal', ALERTS));

it('fires each alert in trouble, and not in health', async () => {
  expect(Object.keys(CASES)).toEqual(rules.map(({ alert }) => alert));
  // The job label tells the two cases apart, so one run checks both.
  const inputs = (job, series) =>
    Object.entries(series).map(([name, values]) => ({
      series: name.includes('{') ? name.replace('{', `{job="${job}",`) : `${name}{job="${job}"}`,
      values,
    }));
  const tests = Object.entries(CASES).map(([alert, [series, health, trouble, others]]) => ({
    interval: '1m',
    input_series: [
      ...inputs('health', { [series]: health, ...others }),
      ...inputs('trouble', { [series]: trouble, ...others }),
    ],
    promql_expr_test: [
      {
        expr: `count by (job) (ALERTS{alertname="${alert}", alertstate="firing"})`,
        eval_time: '20m',
        exp_samples: [{ labels: '{job="trouble"}', value: 1 }],
      },
    ],
  }));
  await expectPromtoolToPass('test', 'rules', yamlFile({ rule_files: [ALERTS], tests }));
});

/** Starts a Prometheus that scrapes each job's server, and gives a function that evaluates an expression. */
async function startPrometheus(jobs) {
  const config = yamlFile({
    global: { scrape_interval: '1s' },
    scrape_configs: Object.entries(jobs).map(([job_name, { server }]) => ({
      job_name,
      static_configs: [{ targets: [`127.0.0.1:${server.metricsPort}`] }],
    })),
  });
  const address = `127.0.0.1:${await freePort()}`;
  const flags = [`--config.file=${config}`, `--storage.tsdb.path=${tempDir()}`, `--web.listen-address=${address}`];
  await new Child('prometheus', flags).waitFor(/Server is ready/);
  return async (query) => {
    const reply = await (await fetch(`http://${address}/api/v1/query?${new URLSearchParams({ query })}`)).json();
    expect(reply, query).toMatchObject({ status: 'success' });
    return reply.data.result;
  };
}

it('finds data for every query of the dashboard, and for every series that a rule reads', async () => {
  const cluster = { access: { urls: [(await startNats()).url] }, name: 'dashboard', groups: 1 };
  const jobs = {
    ebbd: await launchRaw({ metricsPort: 0, persist: true, dir: tempDir() }),
    'ebbd-cluster': await launchRaw({ metricsPort: 0, cluster }),
  };
  const evaluate = await startPrometheus(jobs);
  const load = () => jobs.ebbd.client.pipeline('WIN.ADD orders a', 'DBF.INSERT clicks M 12 ITEMS a');
  await load();
  // A rate needs two scrapes, with some load between them.
  await until(async () => {
    await load();
    await sleep(200);
    return (await evaluate('count_over_time(ebbd_ready[1m]) >= 2')).length === 2;
  }, 'two scrapes of each server');

  const queries = [];
  let job = 'ebbd';
  for (const { type, title, targets = [] } of panels) {
    if (type === 'row') job = title === 'Cluster' ? 'ebbd-cluster' : 'ebbd';
    for (const { expr } of targets) {
      queries.push(expr.replaceAll('$job', job).replaceAll('$instance', '.*').replaceAll('$__rate_interval', '1m'));
    }
  }
  expect(queries.length).toBeGreaterThan(20);
  // A rule gives nothing while all is well, so its series are looked up on their own.
  for (const { name, rules } of groups) {
    for (const { expr } of rules) {
      await evaluate(expr);
      for (const series of expr.match(/\bebbd_\w+(\{.*?\})?/g))
        queries.push(`${series} and on (job) up{job="${name}"}`);
    }
  }
  for (const query of queries) {
    const numbers = (await evaluate(query)).filter(({ value }) => value[1] !== 'NaN');
    expect.soft(numbers, query).not.toEqual([]);
  }
});
