import { isUtf8 } from 'node:buffer';

export interface Line {
  readonly number: number;
  readonly text: string;
  /** The line is in some 8-bit code page, so what its non-ASCII characters mean is a guess. */
  readonly guessed: boolean;
}

/** Splits a file into trimmed lines, undoing what editors, Windows and web pages do to text. */
export function decodeLines(file: Buffer): Line[] {
  // Latin-1 maps bytes to characters one to one, which lets each line choose its own encoding.
  const rawLines = toUtf8(file)
    .toString('latin1')
    .split(/\r*\n|\r/);
  return rawLines.map((raw, index) => {
    const bytes = Buffer.from(raw, 'latin1');
    const guessed = !isUtf8(bytes);
    return { number: index + 1, text: plain(guessed ? raw : bytes.toString()), guessed };
  });
}

function plain(text: string): string {
  return text
    .replace(/[\u200b\u2060\ufeff\u200e\u200f]/g, '')
    .replace(/\p{Zs}/gu, ' ')
    .trim();
}

function toUtf8(file: Buffer): Buffer {
  const [first, second] = file;
  const pairs = (): Buffer => Buffer.from(file.subarray(0, file.length & ~1));
  // Without a byte-order mark, the zero half of a first ASCII character gives UTF-16 away.
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return Buffer.from(pairs().toString('utf16le'));
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) {
    return Buffer.from(pairs().swap16().toString('utf16le'));
  }
  return first === 0xef && second === 0xbb && file[2] === 0xbf ? file.subarray(3) : file;
}
