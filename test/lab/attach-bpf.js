// attach-bpf.js xdp|tcx LINK: attaches an eBPF program, the way that the kernel does not announce, until it is killed.
// The program drops IPv4 packets for TCP port 8000, and passes the others with a final verdict.
import { readFileSync } from 'node:fs';
import koffi from 'koffi';

const [hook, link] = process.argv.slice(2);
const HOOKS = {
  xdp: { programType: 6, attachType: 37, dataAt: 0, drop: 1, pass: 2 },
  tcx: { programType: 3, attachType: 47, dataAt: 76, drop: 2, pass: 0 },
};
const { programType, attachType, dataAt, drop, pass } = HOOKS[hook];
const syscall = koffi.load(null).func('long syscall(long, int, void *, unsigned int)');

function bpf(command, attributes) {
  const result = syscall({ x64: 321, arm64: 280 }[process.arch], command, attributes, attributes.byteLength);
  if (result < 0) throw new Error(`bpf command ${command} failed with errno ${koffi.errno()}`);
  return result;
}

function instruction([code, to, from, offset, operand]) {
  const bytes = Buffer.of(code, (from << 4) | to, 0, 0, 0, 0, 0, 0);
  bytes.writeInt16LE(offset, 2);
  bytes.writeInt32LE(operand, 4);
  return bytes;
}

const PROGRAM = [
  [0xb7, 0, 0, 0, pass], // r0 = pass
  [0x61, 2, 1, dataAt, 0], // r2 = data
  [0x61, 3, 1, dataAt + 4, 0], // r3 = data_end
  [0xbf, 4, 2, 0, 0], // r4 = r2
  [0x07, 4, 0, 0, 24], // r4 += 24
  [0x2d, 4, 3, 3, 0], // if r4 > r3, end
  [0x69, 4, 2, 22, 0], // r4 = the destination port
  [0x55, 4, 0, 1, 0x401f], // unless that is 8000, end
  [0xb7, 0, 0, 0, drop], // r0 = drop
  [0x95, 0, 0, 0, 0],
];
const code = Buffer.concat([...PROGRAM.map(instruction), Buffer.from('MIT\0')]);
const start = koffi.address(code);
const load = BigUint64Array.of(
  BigInt(programType) | (BigInt(PROGRAM.length) << 32n),
  start,
  start + BigInt(8 * PROGRAM.length),
);
bpf(28, Uint32Array.of(bpf(5, load), Number(readFileSync(`/sys/class/net/${link}/ifindex`, 'utf8')), attachType, 0));
console.log('attached');
setInterval(() => undefined, 1e9);
