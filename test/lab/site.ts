import { execa } from 'execa';
import type { Job, Machine } from './machine.ts';
import { CACHE } from './paths.ts';

const FIREWALLED = { input: 'iifname wan ct state new drop', forward: 'iifname wan ct state new drop' };
const TAILSCALE_DIRECT = 'iifname lan udp sport 41641 ip daddr != 192.0.2.0/24';
const MASQUERADE = 'meta nfproto ipv4 oifname wan masquerade';

/** What each kind of router does, as the rules of its postrouting, input and forward chains. */
const ROUTERS = {
  public: { nat: '', input: '', forward: '' },
  cone: { ...FIREWALLED, nat: MASQUERADE },
  leaky: { ...FIREWALLED, nat: MASQUERADE, input: '' },
  hard: { ...FIREWALLED, nat: `${MASQUERADE} fully-random` },
  /** A cone router behind a carrier's. */
  double: { ...FIREWALLED, nat: MASQUERADE },
  /** A hard router that maps ports on request. */
  mapping: {
    nat: `${MASQUERADE} fully-random`,
    input: FIREWALLED.input,
    forward: 'iifname wan ct state new ct status & dnat == 0 drop',
  },
  /** A cone router with IPv6 too, and one with nothing else. */
  dual: { ...FIREWALLED, nat: MASQUERADE },
  ipv6: { ...FIREWALLED, nat: '' },
};
export type SiteKind = keyof typeof ROUTERS;

/** Joins two namespace machines with a veth pair. */
export async function cable(from: Machine, fromDevice: string, to: Machine, toDevice: string) {
  const veth = [fromDevice, 'up', 'type', 'veth', 'peer', 'name', toDevice, 'netns', String(to.process.pid)];
  await execa('nsenter', ['--net', '--target', String(from.process.pid), 'ip', 'link', 'add', ...veth]);
  await to.sh(`ip link set ${toDevice} up`);
}

/** Makes the device `far`, and joins it to `near` through wirefilter, since not every kernel has netem. */
async function insertDelay(machine: Machine, near: string, far: string, delayMs: number) {
  await machine.sh(`
    ip tuntap add tap${far} mode tap; ip tuntap add ${far} mode tap
    ip link add br${far} up type bridge; ip link set ${near} master br${far}; ip link set tap${far} master br${far} up
    ip link set ${far} up
    # Else the bridge answers for the far end's address, and what comes in skips the delay.
    sysctl -q net.ipv4.conf.br${far}.arp_ignore=1
    vde_switch --daemon --hub --tap tap${far} --sock /run/vde-${far} </dev/null >/dev/null 2>&1
    setsid -f sh -c 'sleep infinity | wirefilter -v /run/vde-${far}:tap://${far} -d ${delayMs}' </dev/null >/dev/null 2>&1`);
}

/** A router with a LAN behind it. Each has a link of its own to the internet, so TTLs mean something. */
export class Site {
  /** The first three numbers of the LAN's addresses. */
  readonly lan: string;
  /** The LAN's IPv6 prefix, up to and including the two colons. */
  readonly lan6: string | undefined;
  private readonly uplink: string;
  private wanHost = 2;
  private hostCount = 0;
  private counters = 0;
  private mapper: Job;

  constructor(
    readonly kind: SiteKind,
    readonly number: number,
    readonly router: Machine,
    /** The site whose LAN this one's router is on, if it is not on the internet. */
    readonly carrier?: Site,
  ) {
    // miniupnpd refuses to serve any reserved address. Like all the others, this one exists only inside the lab.
    this.uplink = carrier?.lan ?? `198.${kind === 'mapping' ? 20 : 18}.${number}`;
    this.lan6 = kind === 'dual' || kind === 'ipv6' ? `2001:db8:${number}:1::` : undefined;
    this.lan = kind === 'public' ? `198.19.${number}` : `172.16.${number}`;
  }

  get publicAddress() {
    return `${this.uplink}.${this.wanHost}`;
  }

  /** With a delay, each packet takes that long to cross the site's link to the internet, either way. */
  async connect(internet: Machine, delayMs = 0) {
    const { nat, input, forward } = ROUTERS[this.kind];
    const device = `site${this.number}`;
    await cable(this.carrier?.router ?? internet, delayMs ? `near${device}` : device, this.router, 'wan');
    if (delayMs) await insertDelay(internet, `near${device}`, device, delayMs);
    if (this.carrier) await this.carrier.router.sh(`ip link set ${device} master lan`);
    else await internet.sh(`ip address add ${this.uplink}.1/24 dev ${device}`);
    if (this.kind === 'public') await internet.sh(`ip route add ${this.lan}.0/24 via ${this.publicAddress}`);
    await this.router.sh(`
      sysctl -q net.ipv4.ip_forward=1
      ip link add lan up type bridge
      ip address add ${this.lan}.1/24 dev lan
      ip address add ${this.publicAddress}/24 dev wan
      ip route add default via ${this.uplink}.1`);
    if (this.lan6) {
      const uplink6 = `2001:db8:${this.number}::`;
      await internet.sh(`ip address add ${uplink6}1/64 dev ${device}; ip route add ${this.lan6}/64 via ${uplink6}2`);
      await this.router.sh(`
        sysctl -q net.ipv6.conf.all.forwarding=1
        ip address add ${this.lan6}1/64 dev lan
        ip address add ${uplink6}2/64 dev wan
        ip route add default via ${uplink6}1`);
    }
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

  /** Starts miniupnpd, and keeps all but one of its protocols out of reach. Gives the function that lists its mappings. */
  async startMapper(protocol: 'PCP' | 'NAT-PMP' | 'UPnP' = 'PCP', lifetime = 3600, more: object = {}) {
    const settings = {
      ext_ifname: 'wan',
      listening_ip: 'lan',
      enable_natpmp: 'yes',
      enable_upnp: 'yes',
      secure_mode: 'yes',
    };
    const lifetimes = { min_lifetime: 1, max_lifetime: lifetime, uuid: '00000000-0000-0000-0000-000000000001' };
    const lines = Object.entries({ ...settings, ...lifetimes, ...more }).map(([key, value]) => `${key}=${value}\n`);
    await this.router.write('/run/miniupnpd.conf', lines.join(''));
    const hidden = { PCP: 'udp dport 1900', 'NAT-PMP': 'udp dport 5351 @th,64,8 2', UPnP: 'udp dport 5351' };
    await this.router.nft(`
      add rule inet router input ${hidden[protocol]} drop
      table inet filter {
        chain miniupnpd {}; chain prerouting_miniupnpd {}; chain postrouting_miniupnpd {}
        chain prerouting { type nat hook prerouting priority dstnat; jump prerouting_miniupnpd; }
      }`);
    this.mapper = this.router.start(`exec ${CACHE}/miniupnpd-nftables/usr/sbin/miniupnpd -d -f /run/miniupnpd.conf`);
    await this.mapper.says('NAT-PMP/PCP traffic');
    return async () =>
      (await this.router.sh('nft list chain inet filter prerouting_miniupnpd')).match(/dnat .*/g) ?? [];
  }

  /** As when the router loses power: its mappings go without a word. */
  async stopMapper() {
    await this.mapper.stop('SIGKILL');
    await this.router.sh('nft delete table inet filter; rm -f /run/miniupnpd.pid');
  }

  /** The next free place on the LAN. */
  newPort() {
    const host = 10 + this.hostCount++;
    const hex = (number: number) => number.toString(16).padStart(2, '0');
    const address6 = this.lan6 && `${this.lan6}${host}`;
    return {
      device: `port${host}`,
      address: `${this.lan}.${host}`,
      address6,
      macSuffix: `${hex(this.number)}:${hex(host)}`,
    };
  }

  /** Drops the forwarded packets that match, until `repair`. */
  drop(match = '') {
    return this.router.nft(`add rule inet router faults ${match} drop`);
  }

  /**
   * Limits what the site sends, in Mbit/s: UDP, which is the direct paths, and the rest, which is the relay.
   * `queueBytes` is for the direct paths.
   */
  shape({ direct, relay, queueBytes }: { direct: number; relay: number; queueBytes?: number }) {
    const limit = (number: number, rate: number, queue = 30_000 + rate * 4000) => `
      tc class add dev wan parent 1: classid 1:${number} htb rate ${rate}mbit quantum 1514
      tc qdisc add dev wan parent 1:${number} bfifo limit ${queue}`;
    return this.router.sh(`
      tc qdisc delete dev wan root 2>/dev/null || true
      tc qdisc add dev wan root handle 1: htb default 2 ${limit(1, direct, queueBytes)} ${limit(2, relay)}
      tc filter add dev wan parent 1: protocol ip u32 match ip protocol 17 0xff flowid 1:1`);
  }

  /** Leaves tailscaled its STUN servers and its relays, until `repair`. */
  keepTailscaleOnRelay() {
    return this.drop(TAILSCALE_DIRECT);
  }

  /** Counts the packets that match as they reach the router from its LAN. Gives the function that reads the count. */
  async count(match: string) {
    const name = `count${++this.counters}`;
    await this.router.nft(`
      add counter inet router ${name}
      add chain inet router counts { type filter hook prerouting priority raw; }
      add rule inet router counts iifname lan ${match} counter name ${name}`);
    return async () => Number(/packets (\d+)/.exec(await this.router.sh(`nft list counter inet router ${name}`))[1]);
  }

  repair({ keepsRelay = false } = {}) {
    const kept = keepsRelay ? `add rule inet router faults ${TAILSCALE_DIRECT} drop` : '';
    return this.router.nft(`flush chain inet router faults\n${kept}`);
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
