/** Follows the Dockerfile without Docker. Each stage is a directory, and this machine's Node stands in for the base image. */
import { chmodSync, copyFileSync, cpSync, mkdirSync, statSync, symlinkSync } from 'node:fs';
import { basename, join, posix } from 'node:path';
import { expect } from 'vitest';
import { readPage } from '../support/pages.js';
import { ROOT, run, tempDir } from '../support/processes.js';

const INSTRUCTIONS = readPage('Dockerfile')
  .replace(/^\s*#.*\n/gm, '')
  .replaceAll('\\\n', '')
  .split('\n')
  .filter(Boolean)
  .map((line) => /^(\S+) (.*)$/.exec(line).slice(1));

const FINAL_STAGE = INSTRUCTIONS.slice(INSTRUCTIONS.findLastIndex(([name]) => name === 'FROM'));
const SETTINGS = Object.fromEntries(FINAL_STAGE);

/** What the image says about running it. A command in shell form, which would keep signals from the server, is not JSON. */
export const IMAGE = {
  entrypoint: JSON.parse(SETTINGS.ENTRYPOINT),
  command: JSON.parse(SETTINGS.CMD),
  healthCheck: JSON.parse(SETTINGS.HEALTHCHECK.replace(/^.*?CMD /, '')),
  env: Object.fromEntries(
    FINAL_STAGE.filter(([name]) => name === 'ENV').flatMap(([, text]) =>
      [...text.matchAll(/(\w+)=(?:"([^"]*)"|(\S*))/g)].map(([, name, quoted, bare]) => [name, quoted ?? bare]),
    ),
  ),
  user: SETTINGS.USER,
  volume: SETTINGS.VOLUME,
  port: SETTINGS.EXPOSE,
};

/** Only root can become the image's user. Anyone else stays who they are. */
const [uid, gid] = process.getuid() === 0 ? IMAGE.user.split(':').map(Number) : [process.getuid(), process.getgid()];

class Stage {
  readonly root = tempDir();
  workdir = '/';

  constructor() {
    chmodSync(this.root, 0o755);
    mkdirSync(this.path('/usr/local/bin'), { recursive: true });
    // A copy, since the image's user may have no right to the directory that Node is in.
    copyFileSync(process.execPath, this.path('/usr/local/bin/node'));
    // Some builds of Node look for their shared libraries beside their own directory.
    symlinkSync(join(process.execPath, '../../lib'), this.path('/usr/local/lib'));
  }

  path(inImage: string) {
    return join(this.root, posix.resolve(this.workdir, inImage));
  }

  /** Moves the absolute paths in a command or a variable into this stage. */
  moved(text: string) {
    return text.replace(/(?<=^|[\s=])\//g, `${this.root}/`).replaceAll(IMAGE.user, `${uid}:${gid}`);
  }

  /** The options that start a process as a container of this stage would. */
  container(env: Record<string, string>) {
    const own = Object.entries(IMAGE.env).map(([name, value]) => [name, this.moved(value)]);
    return {
      cwd: this.path('.'),
      uid,
      gid,
      env: { ...Object.fromEntries(own), PATH: this.path('/usr/local/bin'), ...env },
    };
  }
}

/** Gives the last stage. It throws on an instruction that it does not know. */
export async function buildImage() {
  const context = readPage('.dockerignore').match(/(?<=^!).*/gm);
  const stages = new Map<string, Stage>();
  let stage: Stage;
  for (const [name, text] of INSTRUCTIONS) {
    const words = text.split(/ +/);
    if (name === 'FROM') {
      expect(words[0]).toMatch(/^node:/);
      stage = new Stage();
      stages.set(`--from=${words[2]}`, stage);
    } else if (name === 'WORKDIR') {
      stage.workdir = posix.resolve(stage.workdir, text);
      mkdirSync(stage.path('.'), { recursive: true });
    } else if (name === 'COPY') {
      const from = stages.has(words[0]) ? stages.get(words.shift()) : null;
      const target = words.pop();
      if (!from) expect(context, '.dockerignore').toEqual(expect.arrayContaining(words));
      for (const source of words.map((word) => (from ? from.path(word) : join(ROOT, word)))) {
        const intoDirectory = target.endsWith('/') && statSync(source).isFile();
        cpSync(source, stage.path(intoDirectory ? target + basename(source) : target), {
          recursive: true,
          verbatimSymlinks: true,
        });
      }
    } else if (name === 'RUN') {
      const env = {
        npm_config_prefer_offline: 'true',
        npm_config_update_notifier: 'false',
        npm_config_dry_run: 'false',
      };
      const { code, stdout, stderr } = await run('sh', ['-c', stage.moved(text)], { cwd: stage.path('.'), env });
      expect(code, `${text}\n${stdout}${stderr}`).toBe(0);
    } else {
      expect(['USER', 'VOLUME', 'ENV', 'EXPOSE', 'HEALTHCHECK', 'ENTRYPOINT', 'CMD']).toContain(name);
    }
  }
  return stage;
}
