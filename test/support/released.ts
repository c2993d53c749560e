import { execFileSync, spawnSync } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { freePort } from './ports.js';
import { Child, ROOT, run, tempDir } from './processes.js';
import { connect } from './servers.js';

/** The last release, which has format 2. */
const COMMIT = '54bb1df';
const MAIN = 'dist/server/cli/main.js';
const MODULES = realpathSync(join(ROOT, 'node_modules'));

/** False in a shallow clone or an unpacked archive, and with EBBD_STAND_IN set. */
const HAS_RELEASE =
  !process.env.EBBD_STAND_IN && spawnSync('git', ['cat-file', '-e', `${COMMIT}^{commit}`], { cwd: ROOT }).status === 0;

/** The root of the built release, or of a stand-in where the history is missing. Call it inside a test. */
export function releasedRoot() {
  return HAS_RELEASE ? buildRelease() : buildStandIn();
}

/** The released `ebbd serve`, with a plain connection to it. Give it `--nats` for a node of a cluster. */
export async function spawnReleased(args: string[] = [], cwd = tempDir()) {
  const words = [join(releasedRoot(), MAIN), 'serve', '--port', String(await freePort()), ...args];
  const child = new Child(process.execPath, words, { cwd });
  const port = Number((await child.waitFor(/listening on \S+:(\d+)/))[1]);
  return { child, port, cwd, redis: connect(port) };
}

/** As `runEbbd`, but of the released program. */
export function runReleased(args: string[]) {
  return run(process.execPath, [join(releasedRoot(), MAIN), ...args], { cwd: tempDir() });
}

function buildRelease() {
  const cache = join(MODULES, '.cache');
  const root = join(cache, `ebbd-${COMMIT}`);
  if (existsSync(root)) return root;
  mkdirSync(cache, { recursive: true });
  const draft = mkdtempSync(`${root}-`);
  try {
    const paths = ['package.json', 'tsconfig.json', 'rollup.config.js', 'protocol', 'server', 'client'];
    execFileSync('git', ['archive', '-o', join(draft, 'source.tar'), COMMIT, ...paths], { cwd: ROOT });
    execFileSync('tar', ['-xf', 'source.tar'], { cwd: draft });
    symlinkSync(MODULES, join(draft, 'node_modules'));
    execFileSync('npm', ['run', 'build:command'], { cwd: draft });
    renameSync(draft, root);
  } catch (error) {
    rmSync(draft, { recursive: true, force: true });
    // Another test may have built it meanwhile.
    if (!existsSync(root)) throw error;
  }
  return root;
}

/** Today's build, made to call its format 2. */
function buildStandIn() {
  const root = tempDir();
  for (const name of ['dist', 'package.json']) cpSync(join(ROOT, name), join(root, name), { recursive: true });
  symlinkSync(MODULES, join(root, 'node_modules'));
  for (const name of ['dist/server/storage/errors.js', 'dist/server/launch.js']) {
    const text = readFileSync(join(root, name), 'utf8');
    const changed = text.replace(/FORMAT_VERSION = \d+/, 'FORMAT_VERSION = 2');
    if (changed === text) throw new Error(`cannot make the stand-in: ${name} does not set FORMAT_VERSION`);
    writeFileSync(join(root, name), changed);
  }
  return root;
}
