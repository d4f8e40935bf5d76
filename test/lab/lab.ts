import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { Control } from './control.ts';
import { Host } from './host.ts';
import type { Machine } from './machine.ts';
import { startNamespace } from './namespace.ts';
import type { Platform, Release } from './paths.ts';
import { connectFiles } from './peer-files.ts';
import { cable, Site, type SiteKind } from './site.ts';
import { makeLabDisk, startVm } from './vm.ts';

export const CONTAINER = '172.17.0.2';

export interface HostOptions {
  /** Kernel WireGuard and systemd, at the price of emulation. */
  vm?: boolean;
  /** For a VM that is not of this machine's kind. An arm64 one has no Node, and must be its lab's only VM. */
  platform?: Platform;
  /** For a VM's kernel. */
  bootOptions?: string;
  /** False leaves starting tailscaled, or installing and starting the daemon, to the scenario. */
  tailscale?: boolean;
  daemon?: boolean;
  /** The tailnet to join, if not the lab's first. */
  control?: Control;
  /** Namespace hosts only: run that version instead of this one. True stands for 2.0.0. */
  released?: Release | boolean;
  /** Namespace hosts only: put the stand-in for a newer LocalAPI in front of tailscaled. */
  standIn?: boolean;
  /** Namespace hosts only: its root is that of a user namespace, as in an unprivileged container. */
  unprivileged?: boolean;
  /** Runs on the host before anything else does. */
  setUp?: string;
}

/** An internet of its own, with no link to the real one, and a tailnet on it. */
export class Lab {
  internet: Machine;
  control: Control;
  readonly hosts: Host[] = [];
  /** Files and folders for VM hosts to find in /opt/lab. */
  readonly extras: string[] = [];
  private readonly machines: Promise<Machine>[] = [];
  private siteCount = 0;
  private folder: string | undefined;
  private labDisk: Promise<string> | undefined;

  async open() {
    this.internet = await this.namespace('internet');
    await this.internet.sh('sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1');
    this.control = new Control(this.internet);
    await this.control.start();
  }

  namespace(name: string, isUnprivileged = false) {
    return this.own(startNamespace(name, isUnprivileged));
  }

  /** Another tailnet, which counts its nodes and their addresses from 1 too. */
  async secondTailnet() {
    const machine = await this.namespace('second-control');
    await cable(this.internet, 'control2', machine, 'eth0');
    await this.internet.sh('ip address add 192.0.2.129/25 dev control2');
    await machine.sh('ip address add 192.0.2.130/25 dev eth0; ip route add default via 192.0.2.129');
    const control = new Control(machine, { 4: ['192.0.2.130'], 6: ['2001:db8::130'] });
    await control.start();
    return control;
  }

  async site(kind: SiteKind, { delayMs = 0 } = {}): Promise<Site> {
    const carrier = kind === 'double' ? await this.site('cone', { delayMs }) : undefined;
    const number = ++this.siteCount;
    const site = new Site(kind, number, await this.namespace(`router${number}`), carrier);
    await site.connect(this.internet, carrier ? 0 : delayMs);
    return site;
  }

  /** A host on the tailnet with the daemon running, in a site of its own unless it is given one. */
  async host(name: string, place: Site | SiteKind = 'cone', options: HostOptions = {}) {
    const { vm = false, tailscale = true, daemon = true } = options;
    const site = place instanceof Site ? place : await this.site(place);
    const host = await (vm ? this.vmHost(name, site, options) : this.namespaceHost(name, site, options));
    this.hosts.push(host);
    if (options.control) host.loginServer = options.control.loginServer;
    host.hasStandIn = !vm && (options.standIn ?? process.env.LOCAL_API === 'stand-in');
    if (options.released) await host.install(options.released === true ? '2.0.0' : options.released);
    if (options.setUp) await host.sh(options.setUp);
    if (tailscale) {
      await host.startTailscaled();
      await host.awaitLoginPrompt();
      await host.logIn();
    }
    if (daemon && vm) await host.sh('/opt/lab/clone/install.sh');
    if (daemon) await host.startDaemon();
    return host;
  }

  /** alice and bob, in touch over the tailnet, each with the smallest peer file for the other. */
  async pair(alicePlace: Site | SiteKind = 'cone', bobPlace: Site | SiteKind = 'cone', options: HostOptions = {}) {
    const [alice, bob] = await Promise.all([
      this.host('alice', alicePlace, options),
      this.host('bob', bobPlace, options),
    ]);
    await Promise.all([connectFiles(alice, bob), alice.reachesOverTailnet(bob)]);
    return { alice, bob };
  }

  /** alice and bob with no peer files, and bob has allowed alice. */
  async transparentPair(options: HostOptions = {}) {
    const { alice, bob } = await this.pair('cone', 'cone', options);
    await Promise.all([
      alice.sh('rm /etc/wirescale/bob.conf'),
      bob.sh('rm /etc/wirescale/alice.conf; wirescale allow alice'),
    ]);
    return { alice, bob };
  }

  /** A container on the host, set up as Docker would: a bridge, NAT, and a forward policy of DROP. */
  async container(host: Host, { publish }: { publish?: number } = {}) {
    const container = await this.namespace(`container-on-${host.name}`);
    await cable(host.machine, 'veth0', container, 'eth0');
    await container.sh(`ip address add ${CONTAINER}/16 dev eth0; ip route add default via 172.17.0.1`);
    await host.sh(`
      ip link add docker0 up type bridge; ip link set veth0 master docker0; ip address add 172.17.0.1/16 dev docker0
      sysctl -q net.ipv4.ip_forward=1
      iptables -P FORWARD DROP
      iptables -A FORWARD -i docker0 -j ACCEPT
      iptables -A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED,DNAT -j ACCEPT
      iptables -t nat -A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE`);
    for (const protocol of publish ? ['tcp', 'udp'] : []) {
      await host.sh(
        `iptables -t nat -A PREROUTING -m addrtype --dst-type LOCAL -p ${protocol} --dport ${publish} -j DNAT --to ${CONTAINER}`,
      );
    }
    return container;
  }

  async saveLogs(folder: string) {
    await mkdir(folder, { recursive: true });
    const snapshots = this.hosts.map((host) =>
      host.run(host.isVm ? 'journalctl --no-pager --output=short-precise' : 'true').then(() => host.snapshot()),
    );
    await Promise.race([Promise.allSettled(snapshots), new Promise((resolve) => setTimeout(resolve, 30_000).unref())]);
    for (const machine of await this.startedMachines()) {
      await writeFile(`${folder}/${machine.name}.log`, machine.log);
    }
  }

  async close() {
    await Promise.all((await this.startedMachines()).map((machine) => machine.destroy()));
    if (this.folder) await rm(this.folder, { recursive: true, force: true });
  }

  private async namespaceHost(name: string, site: Site, { unprivileged }: HostOptions) {
    const { device, address, address6 } = site.newPort();
    const machine = await this.namespace(name, unprivileged);
    await cable(site.router, device, machine, 'eth0');
    await site.router.sh(`ip link set ${device} master lan`);
    if (site.kind !== 'ipv6')
      await machine.sh(`ip address add ${address}/24 dev eth0; ip route add default via ${site.lan}.1`);
    if (address6) await machine.sh(`ip address add ${address6}/64 dev eth0; ip route add default via ${site.lan6}1`);
    return new Host(machine, site, address, false);
  }

  private async vmHost(name: string, site: Site, options: HostOptions) {
    const { device, address, macSuffix } = site.newPort();
    this.labDisk ??= mkdtemp(`${tmpdir()}/wirescale-lab-`).then((folder) => {
      this.folder = folder;
      return makeLabDisk(folder, this.extras, options.platform);
    });
    await site.router.sh(`ip tuntap add ${device} mode tap; ip link set ${device} master lan up`);
    const machine = await this.own(startVm(name, site.router, device, await this.labDisk, macSuffix, options));
    const network = `[Match]\nName=eth0\n[Network]\nAddress=${address}/24\nGateway=${site.lan}.1\nLinkLocalAddressing=no\n`;
    await machine.write('/etc/systemd/network/lan.network', network, '644');
    await machine.sh('networkctl reload; /lib/systemd/systemd-networkd-wait-online --interface=eth0 --timeout=60');
    return new Host(machine, site, address, true);
  }

  private own(machine: Promise<Machine>) {
    this.machines.push(machine);
    return machine;
  }

  private async startedMachines() {
    return (await Promise.allSettled(this.machines)).flatMap((result) =>
      result.status === 'fulfilled' ? [result.value] : [],
    );
  }
}
