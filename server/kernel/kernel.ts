import { KERNEL_BINARY } from './binary.js';
import { KERNEL_BYTES } from './layout.js';

/** A WIN table in the kernel's memory, and the arrays of its entries. */
export type TableCopy = [
  table: number,
  sums: number,
  buckets: number,
  restBits: number,
  keysPerBucket: number,
  keys: number,
  stamps: number,
];

/** The arguments are described where each is defined. An address is an offset in the kernel's memory. */
interface Kernel {
  hashOne(start: number, end: number, k0l: number, k0h: number, k1l: number, k1h: number, digest: number): void;
  hashMany(bounds: number, count: number, secrets: number, secretStep: number, digests: number): void;
  extractEntries(...args: [...TableCopy, count: number, keyRange: number, middle: number]): number;
  appendEntries(...args: [...TableCopy, start: number, end: number]): number;
}

declare const WebAssembly: {
  Memory: new (pages: { initial: number; maximum: number }) => { buffer: ArrayBuffer };
  Module: new (bytes: Uint8Array) => object;
  Instance: new (module: object, imports: object) => { exports: Kernel };
};

const PAGE_BYTES = 65_536;
/** The memory never grows, so views of it stay good. A page costs nothing until it is touched. */
const PAGES = Math.ceil(KERNEL_BYTES / PAGE_BYTES);

function instantiate(): { kernel: Kernel | null; buffer: ArrayBuffer } {
  try {
    const memory = new WebAssembly.Memory({ initial: PAGES, maximum: PAGES });
    const module = new WebAssembly.Module(Buffer.from(KERNEL_BINARY, 'base64'));
    return { kernel: new WebAssembly.Instance(module, { env: { memory } }).exports, buffer: memory.buffer };
  } catch {
    return { kernel: null, buffer: new ArrayBuffer(PAGES * PAGE_BYTES) };
  }
}

const instance = instantiate();

/** Null under --jitless, on a processor without vector instructions, and where there is no address space for its memory. */
export const kernel = instance.kernel;

/** The kernel reads only its own memory. An item that is given to a hasher as a range of this very view is hashed where it lies. */
export const KERNEL_VIEW = new DataView(instance.buffer);
