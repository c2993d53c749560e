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

function* nodesIn(value) {
  if (typeof value !== 'object' || value === null) return;
  if (typeof value.type === 'string') yield value;
  for (const child of Object.values(value)) yield* nodesIn(child);
}

/** The `a.b` that an expression assigns to, if it does. */
function targetOf({ type, left, argument }) {
  const target = type === 'AssignmentExpression' ? left : type === 'UpdateExpression' ? argument : null;
  return target?.type === 'MemberExpression' && !target.computed ? target : null;
}

/**
 * V8 takes a field for a constant until it is assigned a second time in any object of its class, and then drops all the compiled
 * code that reads it. So the first client to disconnect, or the first FLUSHALL, would have the whole path of a request compiled
 * again under load. This makes a constructor assign twice to each field whose name is assigned to elsewhere.
 */
export const assignTwice = {
  name: 'assign-twice',
  renderChunk(code) {
    const nodes = [...nodesIn(this.parse(code))];
    const statements = nodes
      .filter(({ kind }) => kind === 'constructor')
      .flatMap(({ value }) => value.body.body)
      .filter(({ expression }) => expression && targetOf(expression)?.object.type === 'ThisExpression');
    const firsts = new Set(statements.map(({ expression }) => expression));
    const changing = new Set(nodes.filter((node) => !firsts.has(node)).map((node) => targetOf(node)?.property.name));
    // A setter would be run twice.
    for (const { kind, key } of nodes) if (kind === 'set') changing.delete(key.name);
    return statements
      .sort((a, b) => b.end - a.end)
      .reduce((text, { expression, end }) => {
        const { name } = targetOf(expression).property;
        return changing.has(name) ? `${text.slice(0, end)} this.${name} = this.${name};${text.slice(end)}` : text;
      }, code);
  },
};

export default {
  input: `${DIRECTORY}/launch.js`,
  // Packages stay where npm put them, and a CommonJS file needs its own `__filename`.
  external: (id) => !(id.startsWith('.') || isAbsolute(id)) || id.endsWith('.cjs'),
  preserveEntrySignatures: 'allow-extension',
  treeshake: false,
  plugins: [assignTwice, wrapInFunction],
  output: {
    dir: DIRECTORY,
    // What is loaded only on demand, such as the cluster, stays in a file of its own.
    chunkFileNames: ({ facadeModuleId }) => join(relative(DIRECTORY, dirname(facadeModuleId)), '[name].bundle.js'),
  },
};
