// Joins the compiled modules of the server into one. V8 loads and checks an imported name at every use, and folds a name of
// the same module into the code, so the server is 2 to 8% faster this way.
import { dirname, isAbsolute, join, relative } from 'node:path';

const DIRECTORY = 'dist/server';

export default {
  input: `${DIRECTORY}/launch.js`,
  // Packages stay where npm put them, and a CommonJS file needs its own `__filename`.
  external: (id) => !(id.startsWith('.') || isAbsolute(id)) || id.endsWith('.cjs'),
  preserveEntrySignatures: 'allow-extension',
  treeshake: false,
  output: {
    dir: DIRECTORY,
    // What is loaded only on demand, such as the cluster, stays in a file of its own.
    chunkFileNames: ({ facadeModuleId }) => join(relative(DIRECTORY, dirname(facadeModuleId)), '[name].bundle.js'),
  },
};
