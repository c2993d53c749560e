import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { buildSync } from 'esbuild';
import { expect, it } from 'vitest';
import { startNats } from '../support/nats.js';
import { blocksOf, printedBy } from '../support/pages.js';
import { Child, ROOT, run, tempDir } from '../support/processes.js';
import { connect } from '../support/servers.js';
import { copyOfSources } from '../support/sources.js';

const INSTALL_TIMEOUT_MS = 300_000;
const tool = (name: string) => join(ROOT, 'node_modules/.bin', name);
const MANIFEST = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

/** Each of these names is a promise to users: add with care, and never remove. */
const EXPORTS = {
  client: {
    values: 'BatchError EbbdError OutcomeUnknownError addCommands connect',
    types: `Client ClientOptions DbfHandle DbfInfo DbfOptions FilterOptions HotHandle HotInfo HotOptions Item OnUnknown
      OnceResult ReplayHandle ReplayInfo ReplayOptions SbfHandle SbfInfo SbfOptions WindowHandle WindowInfo
      WindowOptions WithCommands ClaimOptions ClaimResult ProcessEachOptions ProcessEachResult ProcessOptions ProcessResult`,
  },
  filters: {
    values: `BatchError DbfFilter EbbdError HotFilter ReplayFilter SbfFilter WindowFilter noAntiReplay optimalBits
      optimalHashes remoteAntiReplay stableAntiReplay ttlAntiReplay`,
    types: `AntiReplay DbfFilterOptions DbfInfo HashFunction HotFilterOptions HotInfo Item OnceResult ReplayFilterOptions
      ReplayInfo SbfFilterOptions SbfInfo WindowFilterOptions WindowInfo
      ClaimOptions ClaimResult ProcessEachOptions ProcessEachResult ProcessOptions ProcessResult`,
  },
  http: { values: 'expressMiddleware fastifyHook wrapFetch', types: 'HttpFilter HttpOptions' },
  server: { values: 'startServer', types: 'RunningServer ServerOptions' },
};

/** esbuild's ES modules have no `require`, with which CommonJS packages such as ioredis load Node's own modules. */
const REQUIRE_BANNER = "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);";

/** Compiled and never run. */
const TYPES = `
${Object.entries(EXPORTS)
  .map(
    ([entry, { types }]) =>
      `export type { ${words(types).map((name) => `${name} as ${entry}${name}`)} } from 'ebbd/${entry}';`,
  )
  .join('\n')}
import { BatchError, EbbdError } from 'ebbd/client';
import { WindowFilter, ttlAntiReplay } from 'ebbd/filters';
import { wrapFetch } from 'ebbd/http';
import { startServer } from 'ebbd/server';
export const POST: (request: Request) => Promise<Response> = wrapFetch(new WindowFilter(), () => new Response());
export const answers: boolean[] = [new WindowFilter().add(1n), ttlAntiReplay().seenBefore(new Uint8Array(1))];
export const codeOf = (error: unknown): string => (error instanceof EbbdError ? error.code : '');
export const first = (error: BatchError<number>): number | EbbdError | undefined => error.results[0];
// @ts-expect-error
new WindowFilter({ partitions: 2 });
// @ts-expect-error
new WindowFilter().add(undefined);
// @ts-expect-error
startServer({ port: 'any' });
`;

function words(text: string) {
  return text.split(/\s+/);
}

async function succeed(cwd: string, command: string, ...args: string[]) {
  const env = { npm_config_update_notifier: 'false', npm_config_dry_run: 'false', FORCE_COLOR: '0' };
  const { code, stdout, stderr } = await run(command, args, { cwd, env });
  expect(code, `${command} ${args.join(' ')}\n${stdout}${stderr}`).toBe(0);
  return stdout;
}

/** A new project with ebbd installed, whose command and exports are then tried. */
async function install(...specs: string[]) {
  const project = tempDir();
  writeFileSync(join(project, 'package.json'), '{ "private": true, "type": "module" }');
  await succeed(project, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', ...specs);
  const ebbd = join(project, 'node_modules/.bin/ebbd');
  expect(await succeed(project, ebbd, '--version')).toBe(`${MANIFEST.version}\n`);
  for (const [entry, { values }] of Object.entries(EXPORTS)) {
    const script = `import('ebbd/${entry}').then((imported) =>
      console.log(JSON.stringify([imported, require('ebbd/${entry}')].map((each) => Object.keys(each).sort()))))`;
    const printed = await succeed(project, process.execPath, '--input-type=commonjs', '-e', script);
    expect(JSON.parse(printed)).toEqual([words(values), words(values)]);
  }
  return { project, ebbd };
}

function writeFiles(dir: string, files: Record<string, string>) {
  mkdirSync(dir, { recursive: true });
  for (const [name, text] of Object.entries(files)) writeFileSync(join(dir, name), text);
}

async function lint(copy: string, tarball: string) {
  expect(await succeed(copy, tool('publint'), 'run', tarball, '--strict')).toContain('All good');
  expect(await succeed(copy, tool('attw'), tarball, '--no-definitely-typed')).toContain('No problems found');
}

async function useCommand(project: string, ebbd: string) {
  const server = new Child(ebbd, ['serve', '--port', '0'], { cwd: project });
  const [, port] = await server.waitFor(/listening on \S+:(\d+)/);
  expect(await connect(Number(port)).call('WIN.INSERT', 'k', 'ITEMS', '1')).toEqual([1]);
  const args = ['dedupe', '--url', `redis://127.0.0.1:${port}`, '--key', 'k', '--json-field', '0'];
  expect(await run(ebbd, args, { input: '[1]\n[2]\n' })).toMatchObject({ code: 0, stdout: '[2]\n' });
}

/** The consumer is the library page's own code. */
async function useFromTypeScript(project: string) {
  const examples = blocksOf('docs/library.md', 'ts');
  for (const entry of ['client', 'filters', 'server']) expect(examples.join()).toContain(`from 'ebbd/${entry}'`);
  const strictest = { strict: true, exactOptionalPropertyTypes: true, noUncheckedIndexedAccess: true };
  const compilerOptions = { ...strictest, skipLibCheck: false, module: 'nodenext', target: 'es2022', types: ['node'] };
  writeFiles(project, {
    ...Object.fromEntries(examples.map((code, index) => [`${index}.ts`, code])),
    'imported.mts': TYPES,
    'required.cts': TYPES,
    'tsconfig.json': JSON.stringify({ compilerOptions }),
  });
  await succeed(project, tool('tsc'));
  for (const [index, code] of examples.entries()) {
    expect(await succeed(project, process.execPath, `${index}.js`)).toBe(printedBy(code));
  }
}

/** Runs package-user.cjs under each way of loading the package. */
async function useFromEachLoader(project: string) {
  const dir = join(project, 'loaders');
  const entries = Object.keys(EXPORTS);
  const imports = entries.map((entry) => `import * as ${entry} from 'ebbd/${entry}';`).join('\n');
  const required = `{ ${entries.map((entry) => `${entry}: require('ebbd/${entry}')`)} }`;
  const report = ".then(() => console.log('used'));";
  writeFiles(dir, {
    'package.json': '{}',
    'user.cjs': readFileSync(join(ROOT, 'test/e2e/package-user.cjs'), 'utf8'),
    'required.cjs': `module.exports = ${required};`,
    'import.mjs': `${imports} import use from './user.cjs'; use({ ${entries} })${report}`,
    'require.cjs': `require('./user.cjs')(require('./required.cjs'))${report}`,
    'both.mjs': `${imports} import other from './required.cjs'; import use from './user.cjs'; use({ ${entries} }, other)${report}`,
    'both.cjs': `const other = require('./required.cjs');
      Promise.all([${entries.map((entry) => `import('ebbd/${entry}')`)}])
        .then(([${entries}]) => require('./user.cjs')({ ${entries} }, other))${report}`,
    'filters.mjs': "import { WindowFilter } from 'ebbd/filters'; if (new WindowFilter().add('a')) console.log('used');",
    'jest.test.js': `test('uses ebbd', () => require('./user.cjs')(${required}), 100_000);`,
  });
  // Node 20.15 and 22.2 cannot require an ES module, so a later Node must not either.
  const flags = process.features.require_module ? ['--no-experimental-require-module'] : [];
  const expectUsed = async (file: string) =>
    expect(await succeed(dir, process.execPath, ...flags, file)).toBe('used\n');
  for (const file of ['import.mjs', 'require.cjs', 'both.mjs', 'both.cjs']) await expectUsed(file);
  await succeed(dir, tool('jest'), '--no-watchman', '--cacheDirectory', tempDir());
  await expectUsed(bundle(join(dir, 'import.mjs'), 'cjs'));
  await expectUsed(bundle(join(dir, 'require.cjs'), 'cjs'));
  await expectUsed(bundle(join(dir, 'both.mjs'), 'esm', REQUIRE_BANNER));
  await expectUsed(bundle(join(dir, 'filters.mjs'), 'esm'));
}

/** A minified bundle, in a directory from which no package can be found. */
function bundle(entry: string, format: 'cjs' | 'esm', js = '') {
  const outfile = join(tempDir(), format === 'cjs' ? 'bundle.cjs' : 'bundle.mjs');
  const options = { bundle: true, minify: true, platform: 'node', format, banner: { js } } as const;
  expect(buildSync({ entryPoints: [entry], outfile, ...options }).warnings).toEqual([]);
  return outfile;
}

/** The heartbeat thread needs a file of its own, which a bundle lacks. */
async function useBundledNode(ebbd: string) {
  const args = ['serve', '--port', '0', '--groups', '1', '--nats', (await startNats()).url];
  const node = new Child(process.execPath, [bundle(ebbd, 'esm', REQUIRE_BANNER), ...args], { cwd: tempDir() });
  await node.waitFor(/listening on/);
  expect(node.stdout).toContain('the heartbeat thread cannot run');
  expect(await node.stop()).toBe(0);
}

it('exports four entries and no more', () => {
  expect(Object.keys(MANIFEST.exports)).toEqual([...Object.keys(EXPORTS), 'package.json'].map((name) => `./${name}`));
});

it('installs from its tarball, and works from ESM, CommonJS, TypeScript, Jest and minified bundles', {
  timeout: INSTALL_TIMEOUT_MS,
}, async () => {
  const copy = copyOfSources();
  symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'));
  writeFileSync(join(copy, 'docs/examples/.env'), 'EBBD_PASSWORD=secret');
  await succeed(copy, 'npm', 'pack');
  const tarball = join(copy, `ebbd-${MANIFEST.version}.tgz`);
  const extras = ['@types/node', 'ioredis5'].map((name) => `${name}@${MANIFEST.devDependencies[name]}`);
  const [{ project, ebbd }] = await Promise.all([install(tarball, ...extras), lint(copy, tarball)]);
  const shipped = readdirSync(join(project, 'node_modules/ebbd')).sort();
  expect(shipped).toEqual(['LICENSE', 'README.md', 'dist', 'docs', 'package.json']);
  expect(readdirSync(join(project, 'node_modules/ebbd/docs/examples'))).not.toContain('.env');

  await useCommand(project, ebbd);
  await useFromTypeScript(project);
  await useFromEachLoader(project);
  await useBundledNode(ebbd);
});

it('installs from a git URL', { timeout: INSTALL_TIMEOUT_MS }, async () => {
  const copy = copyOfSources();
  const settings = ['user.name=test', 'user.email=test@localhost', 'commit.gpgsign=false'].flatMap((pair) => [
    '-c',
    pair,
  ]);
  for (const args of [['init'], ['add', '.'], ['commit', '-m', 'Sources']])
    await succeed(copy, 'git', ...settings, ...args);
  await install(`git+${pathToFileURL(copy)}`);
});
