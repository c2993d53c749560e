// Joins the compiled modules of the server into one. V8 loads and checks an imported name at every use, and folds a name of
// the same module into the code, so the server is 2 to 8% faster this way.
import { dirname, isAbsolute, join, relative } from 'node:path';

const DIRECTORY = 'dist/server';

/**
 * V8 assumes that a function or class at the top of a module may be assigned to, and checks it at every call. Inside a
 * function it knows better, which saves about 1% more.
 */
const wrapInFunction = {
  name: 'wrap-in-function',
  renderChunk(code, { isEntry }) {
    if (!isEntry) return null;
    const { body } = this.parse(code);
    const { end } = body.findLast(({ type }) => type === 'ImportDeclaration');
    const { start, specifiers } = body.find(({ type }) => type === 'ExportNamedDeclaration');
    const names = `{ ${specifiers.map(({ local }) => local.name).join(', ')} }`;
    return `${code.slice(0, end)}\nconst ${names} = (() => {${code.slice(end, start)}return ${names};\n})();\n${code.slice(start)}`;
  },
};

export default {
  input: `${DIRECTORY}/launch.js`,
  // Packages stay where npm put them, and a CommonJS file needs its own `__filename`.
  external: (id) => !(id.startsWith('.') || isAbsolute(id)) || id.endsWith('.cjs'),
  preserveEntrySignatures: 'allow-extension',
  treeshake: false,
  plugins: [wrapInFunction],
  output: {
    dir: DIRECTORY,
    // What is loaded only on demand, such as the cluster, stays in a file of its own.
    chunkFileNames: ({ facadeModuleId }) => join(relative(DIRECTORY, dirname(facadeModuleId)), '[name].bundle.js'),
  },
};
