// Joins the compiled modules of the server into one, which runs about a tenth faster than calls between modules.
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
