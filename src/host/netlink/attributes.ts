// Netlink's type-length-value attributes. Every platform that the addon is built for is little-endian.

const HEADER_BYTES = 4;
const NESTED_FLAG = 0x8000;
const TYPE_MASK = 0x3fff;
const EMPTY = Buffer.alloc(0);

/** Lets a list of attributes say `condition && attribute`. */
export type Part = Buffer | false | null | undefined;

export function join(parts: readonly Part[]): Buffer {
  return Buffer.concat(parts.filter((part) => Buffer.isBuffer(part)));
}

export function bytes(type: number, value: Uint8Array): Buffer {
  const attribute = Buffer.alloc(aligned(HEADER_BYTES + value.length));
  attribute.writeUInt16LE(HEADER_BYTES + value.length, 0);
  attribute.writeUInt16LE(type, 2);
  attribute.set(value, HEADER_BYTES);
  return attribute;
}

export const u8 = (type: number, value: number): Buffer => bytes(type, Uint8Array.of(value));
export const u16 = (type: number, ...values: number[]): Buffer =>
  bytes(type, new Uint8Array(Uint16Array.from(values).buffer));
export const u32 = (type: number, ...values: number[]): Buffer =>
  bytes(type, new Uint8Array(Uint32Array.from(values).buffer));
export const text = (type: number, value: string): Buffer => bytes(type, Buffer.from(`${value}\0`));
export const nested = (type: number, parts: readonly Part[]): Buffer => bytes(type | NESTED_FLAG, join(parts));

/** The attributes of one message, read on demand. One that is absent or too short reads as undefined. */
export class Attributes {
  private readonly data: Buffer;
  /** The offset of each type's first attribute. A link has dozens that nobody reads, so they are decoded on demand. */
  private readonly offsets: number[] = [];

  constructor(data: Buffer, start = 0) {
    this.data = data;
    forEachAttribute(data, start, (type, offset) => {
      this.offsets[type] ??= offset;
    });
  }

  bytes(type: number, atLeast = 0): Buffer | undefined {
    const offset = this.offsets[type];
    const value = offset === undefined ? undefined : valueAt(this.data, offset);
    return value && value.length >= atLeast ? value : undefined;
  }

  u16(type: number): number | undefined {
    return this.bytes(type, 2)?.readUInt16LE();
  }

  u32(type: number): number | undefined {
    return this.bytes(type, 4)?.readUInt32LE();
  }

  u64(type: number): number | undefined {
    const value = this.bytes(type, 8);
    return value && Number(value.readBigUInt64LE());
  }

  text(type: number): string | undefined {
    return this.bytes(type)?.toString().split('\0')[0];
  }

  nested(type: number): Attributes {
    return new Attributes(this.bytes(type) ?? EMPTY);
  }

  list(type: number): Attributes[] {
    const items: Attributes[] = [];
    const list = this.bytes(type) ?? EMPTY;
    forEachAttribute(list, 0, (_, offset) => items.push(new Attributes(valueAt(list, offset))));
    return items;
  }
}

function forEachAttribute(data: Buffer, start: number, visit: (type: number, offset: number) => unknown): void {
  const size = data.length;
  for (let offset = start; offset + HEADER_BYTES <= size; ) {
    const length = u16At(data, offset);
    if (length < HEADER_BYTES || offset + length > size) break;
    visit(u16At(data, offset + 2) & TYPE_MASK, offset);
    offset += aligned(length);
  }
}

function valueAt(data: Buffer, offset: number): Buffer {
  return data.subarray(offset + HEADER_BYTES, offset + u16At(data, offset));
}

/** Several times as fast as `readUInt16LE`, which checks its argument. */
function u16At(data: Buffer, offset: number): number {
  return (data[offset] ?? 0) | ((data[offset + 1] ?? 0) << 8);
}

function aligned(length: number): number {
  return (length + 3) & ~3;
}
