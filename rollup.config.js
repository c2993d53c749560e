// Joins the compiled modules of the server into one, and those of `ebbd dedupe` into another. That loads sooner, and runs
// about a tenth faster than calls between modules.
import { dirname, isAbsolute, join, relative } from 'node:path';

const ROOT = 'dist/server';

function bundle(entry) {
  const directory = dirname(join(ROOT, entry));
  return {
    input: join(ROOT, entry),
    // Packages stay where npm put them, and a CommonJS file needs its own `__filename`.
    external: (id) => !(id.startsWith('.') || isAbsolute(id)) || id.endsWith('.cjs'),
    preserveEntrySignatures: 'allow-extension',
    treeshake: false,
    output: {
      dir: directory,
      // What is loaded only on demand, such as the cluster, stays in a file of its own.
      chunkFileNames: ({ facadeModuleId }) => join(relative(directory, dirname(facadeModuleId)), '[name].bundle.js'),
    },
  };
}

export default ['launch.js', 'cli/dedupe/run.js'].map(bundle);
