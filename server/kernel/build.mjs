// Compiles the kernel to WebAssembly, and writes it as a module of text, since a bundled library cannot read a file.
import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import asc from 'assemblyscript/asc';

const baseDir = fileURLToPath(new URL('.', import.meta.url));
const options = ['-O3', '--converge', '--runtime', 'stub', '--noAssert', '--enable', 'simd', '--importMemory'];
let binary = null;
const { error } = await asc.main(['exports.as.ts', '--baseDir', baseDir, '--outFile', 'kernel.wasm', ...options], {
  stderr: process.stderr,
  writeFile(_name, contents) {
    binary = Buffer.from(contents);
  },
});
if (error) throw error;
const text = `// build.mjs wrote this file.\nexport const KERNEL_BINARY: string = '${binary.toString('base64')}';\n`;
writeFileSync(new URL('binary.ts', import.meta.url), text);
