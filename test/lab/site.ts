import { execa } from 'execa';
import type { Machine } from './machine.ts';

const DROP_NEW_FROM_WAN = 'iifname wan ct state new drop';

/** What each kind of router does, as the rules of its postrouting, input and forward chains. */
const ROUTERS = {
  public: { nat: '', input: '', forward: '' },
  cone: { nat: 'oifname wan masquerade', input: DROP_NEW_FROM_WAN, forward: DROP_NEW_FROM_WAN },
  leaky: { nat: 'oifname wan masquerade', input: '', forward: DROP_NEW_FROM_WAN },
  hard: { nat: 'oifname wan masquerade fully-random', input: DROP_NEW_FROM_WAN, forward: DROP_NEW_FROM_WAN },
};
export type SiteKind = keyof typeof ROUTERS;

/** Joins two namespace machines with a veth pair. */
export async function cable(from: Machine, fromDevice: string, to: Machine, toDevice: string) {
  const veth = [fromDevice, 'up', 'type', 'veth', 'peer', 'name', toDevice, 'netns', String(to.process.pid)];
  await execa('nsenter', ['--net', '--target', String(from.process.pid), 'ip', 'link', 'add', ...veth]);
  await to.sh(`ip link set ${toDevice} up`);
}

/** A router with a LAN behind it. Each has a link of its own to the internet, so TTLs mean something. */
export class Site {
  /** The first three numbers of the LAN's addresses. */
  readonly lan: string;
  private readonly uplink: string;
  private wanHost = 2;
  private hostCount = 0;

  constructor(
    readonly kind: SiteKind,
    readonly number: number,
    readonly router: Machine,
  ) {
    this.uplink = `198.18.${number}`;
    this.lan = kind === 'public' ? `198.19.${number}` : `172.16.${number}`;
  }

  get publicAddress() {
    return `${this.uplink}.${this.wanHost}`;
  }

  async connect(internet: Machine) {
    const { nat, input, forward } = ROUTERS[this.kind];
    await cable(internet, `site${this.number}`, this.router, 'wan');
    await internet.sh(`ip address add ${this.uplink}.1/24 dev site${this.number}`);
    if (!nat) await internet.sh(`ip route add ${this.lan}.0/24 via ${this.publicAddress}`);
    await this.router.sh(`
      sysctl -q net.ipv4.ip_forward=1
      ip link add lan up type bridge
      ip address add ${this.lan}.1/24 dev lan
      ip address add ${this.publicAddress}/24 dev wan
      ip route add default via ${this.uplink}.1`);
    await this.router.nft(`
      table inet router {
        chain postrouting { type nat hook postrouting priority srcnat; ${nat}
        }
        chain input { type filter hook input priority filter; ${input}
        }
        chain forward { type filter hook forward priority filter; ${forward}
        }
        chain faults { type filter hook forward priority filter - 10; }
      }`);
  }

  /** The next free place on the LAN. */
  newPort() {
    const host = 10 + this.hostCount++;
    const hex = (number: number) => number.toString(16).padStart(2, '0');
    return { device: `port${host}`, address: `${this.lan}.${host}`, macSuffix: `${hex(this.number)}:${hex(host)}` };
  }

  /** Drops the forwarded packets that match, until `mend`. */
  drop(match = '') {
    return this.router.nft(`add rule inet router faults ${match} drop`);
  }

  mend() {
    return this.router.nft('flush chain inet router faults');
  }

  forgetFlows() {
    return this.router.sh('conntrack --flush 2>&1');
  }

  /** As when the ISP reconnects. */
  async changeAddress() {
    this.wanHost++;
    await this.router.sh(`
      ip -4 address flush dev wan
      ip address add ${this.publicAddress}/24 dev wan
      ip route add default via ${this.uplink}.1`);
    await this.forgetFlows();
  }
}
