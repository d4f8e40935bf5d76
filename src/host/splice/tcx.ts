// From Linux 6.6, BPF programs can be attached to a link without a qdisc. Netlink neither lists nor announces them.
import { errnoOf } from '../../common/errors.ts';
import { checked, libc } from '../raw-sockets.ts';

const SYS_BPF: Readonly<Record<string, number>> = { x64: 321, arm64: 280, arm: 386, riscv64: 280 };
const BPF_PROG_QUERY = 16;
const BPF_TCX = { ingress: 46, egress: 47 } as const;
/** The part of union bpf_attr that a query uses, in words of 32 bits. */
const QUERY = { words: 16, linkIndex: 0, attachType: 1, count: 6 } as const;

const bpf = libc.func('syscall', 'long', ['long', 'int', 'void *', 'unsigned int']);

/** Undefined if this process may not ask, as in most containers. */
export function hasTcxPrograms(linkIndex: number, side: keyof typeof BPF_TCX): boolean | undefined {
  const call = SYS_BPF[process.arch];
  if (!call) return undefined;
  const query = new Uint32Array(QUERY.words);
  query[QUERY.linkIndex] = linkIndex;
  query[QUERY.attachType] = BPF_TCX[side];
  try {
    checked(bpf(call, BPF_PROG_QUERY, query, query.byteLength));
    return query[QUERY.count] !== 0;
  } catch (error) {
    // EINVAL comes from a kernel without tcx.
    return errnoOf(error) === 'EINVAL' ? false : undefined;
  }
}
