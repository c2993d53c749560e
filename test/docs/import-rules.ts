/** Checks a source tree against the table of directories in docs/internals/architecture.md. */
import { posix } from 'node:path';
import { parseAst } from 'vitest/node';

/** Each file's text, by its path from the root of the project. */
export type Tree = Record<string, string>;

interface Row {
  /** The directories and files that the row is about. They may import each other. */
  paths: string[];
  /** With a name, only that export may be imported. */
  allowed: { path: string; name?: string }[];
}

const FILTERS = 'server/filters/';
const IO_AND_CLOCK = new Set(
  'Date performance process console fetch require globalThis setTimeout setInterval setImmediate'.split(' '),
);
const TYPE_DECLARATIONS = /^(TSInterface|TSTypeAlias|TSEnum|Class)Declaration$/;

export function rowsOf(page: string): Row[] {
  const table = /^\| Directory \| Job \| May import \|\n.*\n((?:\|.*\n)+)/m.exec(page);
  if (!table) throw new Error('the page has no table of directories');
  const pathsIn = (cell: string) =>
    [...cell.matchAll(/(?:`(\w+)` from )?`([^`]+)`/g)].map(([, name, path]) => ({ path, name }));
  return table[1]
    .trimEnd()
    .split('\n')
    .map((line) => line.split('|'))
    .map(([, paths, , allowed]) => ({ paths: pathsIn(paths).map(({ path }) => path), allowed: pathsIn(allowed) }));
}

/** Gives one sentence for each breach. */
export function breachesOf(tree: Tree, rows: Row[]) {
  const modules = new Map(Object.entries(tree).map(([file, text]) => [file, readModule(file, text)]));
  const breaches: string[] = [];
  const typeFiles = new Map<string, string>();
  for (const [file, { imports, types, globals }] of modules) {
    const row = rowOf(file, rows);
    if (!row) breaches.push(`${file} is in no row of the table`);
    for (const { target, names, isPackage } of imports) {
      const allowed = isPackage
        ? !file.startsWith(FILTERS) && !/^ebbd(\/|$)/.test(target)
        : !row || mayImport(row, target, names, rows);
      if (!allowed) breaches.push(`${file} may not import ${target}`);
    }
    if (file.startsWith(FILTERS)) breaches.push(...globals.map((name) => `${file} may not use ${name}`));
    for (const name of types) {
      if (typeFiles.has(name)) breaches.push(`${typeFiles.get(name)} and ${file} both export a type ${name}`);
      typeFiles.set(name, file);
    }
  }
  return [...breaches, ...cyclesOf(modules)];
}

/** A file belongs to the row with the longest path that leads to it. */
function rowOf(file: string, rows: Row[]) {
  const depth = ({ paths }: Row) => Math.max(0, ...paths.map((path) => (file.startsWith(path) ? path.length : 0)));
  return rows.filter(depth).sort((a, b) => depth(b) - depth(a))[0];
}

/** Leave to import a directory does not extend to a subdirectory that has a row of its own. */
function mayImport(row: Row, target: string, names: string[], rows: Row[]) {
  const targetRow = rowOf(target, rows);
  if (targetRow === row) return true;
  return row.allowed.some(
    ({ path, name }) =>
      target.startsWith(path) && rowOf(path, rows) === targetRow && (!name || names.every((each) => each === name)),
  );
}

function cyclesOf(modules: Map<string, ReturnType<typeof readModule>>) {
  const cycles = new Set<string>();
  const done = new Set<string>();
  const visit = (file: string, trail: string[]) => {
    if (trail.includes(file)) cycles.add(`cycle: ${[...trail.slice(trail.indexOf(file)), file].join(' -> ')}`);
    else if (!done.has(file)) {
      for (const { target } of modules.get(file)?.imports ?? []) visit(target, [...trail, file]);
      done.add(file);
    }
  };
  for (const file of modules.keys()) visit(file, []);
  return cycles;
}

function readModule(file: string, text: string) {
  const program = parseAst(text, { lang: 'ts' }, file);
  const imports: { target: string; names: string[]; isPackage: boolean }[] = [];
  const globals = new Set<string>();
  for (const node of nodesOf(program)) {
    if (node.type === 'Identifier' && IO_AND_CLOCK.has(node.name)) globals.add(node.name);
    if (node.object?.name === 'Math' && node.property.name === 'random') globals.add('Math.random');
    // Static imports, re-exports, import() calls and import() types all have a source.
    if (!node.type || !node.source) continue;
    const source = node.source.value;
    const isPackage = typeof source === 'string' && !source.startsWith('.');
    let target = source ?? 'a computed path';
    if (source && !isPackage) target = posix.join(posix.dirname(file), source).replace(/\.js$|(?<=\.as)$/, '.ts');
    const names = node.specifiers?.map((each) => each.imported?.name ?? (each.exported ? each.local.name : '*'));
    imports.push({ target, names: names ?? ['*'], isPackage });
  }
  return { imports, globals: [...globals], types: exportedTypesOf(program.body) };
}

function exportedTypesOf(statements) {
  const typeName = (node) => (TYPE_DECLARATIONS.test(node?.type) ? [node.id.name] : []);
  const local = statements.flatMap(typeName);
  const names = statements
    .filter(({ type, source }) => type === 'ExportNamedDeclaration' && !source)
    .flatMap(({ declaration, specifiers }) => [
      ...typeName(declaration),
      ...specifiers.filter((each) => local.includes(each.local.name)).map((each) => each.exported.name),
    ]);
  return new Set<string>(names);
}

/** Skips the names of properties, which refer to no variable. */
function* nodesOf(node) {
  yield node;
  for (const [field, child] of Object.entries(node)) {
    const isPropertyName = (field === 'key' || field === 'property') && !node.computed;
    if (child && typeof child === 'object' && !isPropertyName) yield* nodesOf(child);
  }
}
