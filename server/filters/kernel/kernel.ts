/**
 * The kernel is the part of the filters that runs in WebAssembly, which has the 64-bit and vector arithmetic that JavaScript
 * lacks. Its source is the `.as.ts` files, in AssemblyScript. Without it, JavaScript gives the same results.
 */
import { assert } from '../../../protocol/errors.js';
import { KERNEL_BINARY } from './binary.js';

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
const PAGES = 64;
const ALIGNMENT = 64;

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
let reservedBytes = 0;

/** Null under --jitless, on a processor without vector instructions, and where there is no address space for its memory. */
export const kernel = instance.kernel;

/** The kernel reads only its own memory. An item that is given to a hasher as a range of this very view is hashed where it lies. */
export const KERNEL_VIEW = new DataView(instance.buffer);

/** Sets aside some of the kernel's memory for good, and gives its address. A word may be read past its end. */
export function reserve(bytes: number): number {
  const address = reservedBytes;
  reservedBytes += Math.ceil(bytes / ALIGNMENT) * ALIGNMENT;
  assert(reservedBytes < KERNEL_VIEW.byteLength, "what is set aside must fit the kernel's memory");
  return address;
}

export function reserveWords(count: number): Int32Array {
  return new Int32Array(instance.buffer, reserve(count * 4), count);
}

/** The size of each area for bytes that are to be hashed. */
export const AREA_BYTES = 65_536;
/** Where sockets are read to. It comes first, so that offsets in a chunk are offsets in the view. */
export const SOCKET_AREA = reserve(AREA_BYTES);
