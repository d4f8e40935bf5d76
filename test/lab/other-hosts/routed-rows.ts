// Hosts that route for others: subnet routers, Tailscale's exit nodes, and hosts with containers.
import { DOMAIN } from '../control.ts';
import { acceptRoutes, advertise, DEFAULT_ROUTES, lanBehind, useExitNode } from '../routes.ts';
import { lookUp, seenAs, serveSourceAddress, startWeb, WEB, WEB6 } from '../web.ts';
import type { Probe, Row } from './compare.ts';
import { byTailscaled, connects, echoes, echoesSecond, opens, pings, prints, startEcho, succeeds } from './probes.ts';

const exitNode = (allowsLan: boolean): Row => ({
  boot: 'sysctl -q net.ipv4.conf.all.rp_filter=1',
  async arrange({ lab, alice, bob }) {
    const [container] = await Promise.all([
      lab.container(alice),
      startWeb(lab),
      serveSourceAddress(alice.site.router, 80),
      serveSourceAddress(bob.site.router, 80),
      advertise(lab, bob, DEFAULT_ROUTES),
      lab.control.allowOnly(alice, 1),
    ]);
    await bob.sh(`ip address add ${WEB6}/128 dev lo; ip address add 192.168.77.1/24 dev lo`);
    // tailscaled looks at the host's networks when its filter changes.
    await lab.control.allowOnly(bob, 7, 80, 642, 8001, 9000);
    await useExitNode(alice, bob, `--exit-node-allow-lan-access=${allowsLan}`);
    lab.internet.start(`exec socat UDP4-RECVFROM:7,bind=${WEB},fork PIPE`);
    return {
      'the internet': connects(alice, WEB, 80, bob.site.publicAddress),
      'the same by UDP': echoesSecond(alice, WEB, 7),
      'a public IPv6 address': connects(alice, WEB6, 9000, alice.tailnetAddress6),
      "the exit node's LAN": connects(alice, `${bob.site.lan}.1`, 80, undefined),
      "the exit node's private address": connects(alice, '192.168.77.1', 9000, undefined),
      "this host's LAN": connects(alice, `${alice.site.lan}.1`, 80, allowsLan ? alice.lanAddress : undefined),
      MagicDNS: prints(alice, `dig +short @100.100.100.100 bob.${DOMAIN}`, bob.tailnetAddress),
      ...(allowsLan && { 'the internet from a container': connects(container, WEB, 80, bob.site.publicAddress) }),
    };
  },
});

/** bob's device has an address in a part of bob's route for which carol has a longer prefix. */
export const OVERLAPPING_ROUTES: Row = {
  async arrange({ lab, alice, bob }) {
    const [carol, lan] = await Promise.all([lab.host('carol', 'cone', { daemon: false }), lanBehind(lab, bob, 8)]);
    await Promise.all([
      advertise(lab, bob, ['10.8.0.0/16'], '--snat-subnet-routes=false'),
      advertise(lab, carol, ['10.8.1.0/24']),
      acceptRoutes(alice),
      serveSourceAddress(carol, 9000),
      carol.sh('ip address add 10.8.1.9 dev lo'),
      lan.device.sh('ip address add 10.8.1.5 dev eth0; ip address add 10.9.0.5 dev eth0'),
      bob.sh(`ip route add 10.8.1.5 via ${lan.address}; ip route add 10.9.0.5 via ${lan.address}`),
    ]);
    const receiver = alice.start('exec socat -u UDP-RECV:9 -');
    const arrive = (source: string, gives: number): Probe => ({
      async run() {
        const { length } = receiver.stdout;
        const send = `printf x | socat -u - UDP:${alice.tailnetAddress}:9,bind=${source}`;
        await lan.device.sh(`for _ in 1 2 3 4 5; do ${send}; done`);
        await receiver.says('x{5}', { from: length, seconds: gives ? 3 : 0.5 }).catch(() => undefined);
        return receiver.stdout.length - length;
      },
      gives,
    });
    return {
      'datagrams from the part that carol has too': arrive('10.8.1.5', 5),
      "datagrams from outside bob's route": arrive('10.9.0.5', 0),
      'a device in the rest of the route': connects(alice, lan.address, 80, alice.tailnetAddress),
      'a ping to it': pings(alice, lan.address),
      "carol's part": byTailscaled(connects(alice, '10.8.1.9', 9000, alice.tailnetAddress)),
    };
  },
};

/** bob is a subnet router and an app connector. One app is on the internet, and the other in his subnet. */
export const appConnector = (isExitNode: boolean): Row => ({
  boot: 'echo TAILSCALE_USE_WIP_CODE=true >/etc/default/tailscaled',
  async arrange({ lab, alice, bob }) {
    const [lan] = await Promise.all([lanBehind(lab, bob, 44), startWeb(lab)]);
    const names = `--address=/outside.example/${WEB} --address=/inside.example/${lan.address}`;
    await lan.device.start(`exec dnsmasq --no-daemon --conf-file= --no-resolv ${names}`).says('started');
    startEcho(lan.device, 7);
    const Attrs = {
      'tailscale.com/app-connectors-experimental': [
        { name: 'apps', domains: ['outside.example', 'inside.example'], connectors: ['tag:connector'] },
      ],
      'tailscale.com/app-connectors-experimental-ippools': [
        { v4MagicIPPool: ['10.250.0.1-10.250.0.200'], v4TransitIPPool: ['169.254.10.1-169.254.10.200'] },
      ],
    };
    await bob.sh(`echo nameserver ${lan.address} >/etc/resolv.conf`);
    await Promise.all([
      advertise(lab, bob, [...lan.routes, ...(isExitNode ? DEFAULT_ROUTES : [])], '--advertise-connector'),
      lab.control.edit(bob, { Attrs, Tags: ['tag:connector'] }),
      lab.control.edit(alice, { Attrs }),
      alice.sh('tailscale set --accept-routes --accept-dns 2>&1'),
    ]);
    if (isExitNode) await useExitNode(alice, bob);
    /** Undefined unless tailscaled answers with an address from its pool. */
    const app = (name: string, gives: unknown, reach: (address: string) => Promise<unknown>) =>
      byTailscaled({
        async run() {
          const address = await lookUp(alice, name, '100.100.100.100');
          return address?.startsWith('10.250.') ? reach(address) : undefined;
        },
        gives,
      });
    return {
      'an app on the internet': app('outside.example', bob.site.publicAddress, (address) => seenAs(alice, address)),
      'an app in the subnet': app('inside.example', lan.gateway, (address) => seenAs(alice, address)),
      'the same by UDP': app('inside.example', '5', (address) => echoes(alice, address, 7).run()),
      'a ping to it': app('inside.example', true, (address) => pings(alice, address).run()),
      "that app's device, by the subnet route": connects(alice, lan.address, 80, lan.gateway),
      'UDP to the device': echoes(alice, lan.address, 7),
      'a ping to the device': pings(alice, lan.address),
      ...(isExitNode && {
        "the other app's server, by the exit node": connects(alice, WEB, 80, bob.site.publicAddress),
      }),
    };
  },
});

export const UNECHOED_PEER_API: Row = {
  async arrange({ lab, alice, bob }) {
    await lab.control.edit(bob, { NoEcho: true });
    const [url] = JSON.parse(await bob.sh('tailscale status --json --peers=false')).Self.PeerAPIURL;
    const { host } = new URL(url);
    const request = `printf 'GET / HTTP/1.0\\r\\nHost: ${host}\\r\\n\\r\\n'`;
    const echo = async () => JSON.parse(await bob.sh('tailscale debug netmap')).SelfNode.Hostinfo.Services;
    return {
      "bob's services in his own netmap": { run: echo, gives: undefined },
      "bob's PeerAPI": byTailscaled(succeeds(alice, `${request} | timeout 3 socat -t 3 - TCP:${host} | grep Hello`)),
    };
  },
};

export const ROUTED_ROWS: Record<string, Row> = {
  "a subnet router, with Tailscale's masquerade": {
    async arrange(world) {
      const { lab, alice, bob } = world;
      const [lan, container] = await Promise.all([lanBehind(lab, bob, 44), lab.container(alice)]);
      // The last of these covers the tunnel's own endpoint.
      const routes = [...lan.routes, 'fd7a:115c:a1e0:b1a:0:7:a2c:0/120', `${bob.site.publicAddress}/32`];
      await Promise.all([advertise(lab, bob, routes), acceptRoutes(alice), lab.control.allowOnly(alice, 1)]);
      await Promise.all([22, 642].map((port) => serveSourceAddress(lan.device, port)));
      await bob.sh('tailscale set --ssh');
      startEcho(lan.device, 7);
      return {
        'the router itself': opens(world),
        'a device': connects(alice, lan.address, 80, lan.gateway),
        'the same over IPv6': connects(alice, lan.address6, 80, lan.gateway6),
        'its SSH port, while the router has Tailscale SSH': connects(alice, lan.address, 22, lan.gateway),
        'its port 642': connects(alice, lan.address, 642, lan.gateway),
        'UDP, under a one-way ACL': echoesSecond(alice, lan.address, 7),
        'UDP in fragments, over IPv6': echoesSecond(alice, lan.address6, 7, 3000),
        'a ping': pings(alice, lan.address),
        'a container of the client': connects(container, lan.address, 80, lan.gateway),
        'tailscale ping --icmp': byTailscaled(succeeds(alice, `tailscale ping --icmp -c 1 ${lan.address}`)),
        '4via6': byTailscaled(connects(alice, 'fd7a:115c:a1e0:b1a:0:7:a2c:2', 80, lan.gateway)),
      };
    },
  },
  'two sites, with --snat-subnet-routes=false': {
    async arrange({ lab, alice, bob }) {
      const [here, there] = await Promise.all([lanBehind(lab, alice, 33), lanBehind(lab, bob, 44)]);
      const flags = '--snat-subnet-routes=false --accept-routes';
      await Promise.all([advertise(lab, alice, here.routes, flags), advertise(lab, bob, there.routes, flags)]);
      startEcho(here.device, 7);
      return {
        'from device to device': connects(here.device, there.address, 80, here.address),
        'back, over IPv6': connects(there.device, here.address6, 80, there.address6),
        UDP: echoes(there.device, here.address, 7),
        'from a router to the other site': connects(alice, there.address, 80, alice.tailnetAddress),
        'from a device to the other router': connects(here.device, bob.tailnetAddress, 9000, here.address),
      };
    },
  },
  'a subnet router that forwards inside tailscaled': {
    boot: 'echo TS_DEBUG_NETSTACK_SUBNETS=true >/etc/default/tailscaled',
    async arrange({ lab, alice, bob }) {
      const lan = await lanBehind(lab, bob, 44);
      await Promise.all([advertise(lab, bob, lan.routes), acceptRoutes(alice)]);
      await bob.sh('sysctl -q net.ipv4.ip_forward=0');
      return { 'a device': byTailscaled(connects(alice, lan.address, 80, lan.gateway)) };
    },
  },
  'a source for which another router has a longer prefix': OVERLAPPING_ROUTES,
  'an app connector that is a subnet router': appConnector(false),
  'an app connector that is an exit node': appConnector(true),
  'a PeerAPI port that the control server has not echoed': UNECHOED_PEER_API,
  "Tailscale's exit node": exitNode(false),
  "Tailscale's exit node, with LAN access": exitNode(true),
  "Tailscale's exit node, and another peer's subnet": {
    async arrange({ lab, alice, bob }) {
      const [carol] = await Promise.all([lab.host('carol', 'cone', { daemon: false }), startWeb(lab)]);
      const lan = await lanBehind(lab, carol, 55);
      await Promise.all([
        advertise(lab, carol, lan.routes),
        advertise(lab, bob, [...DEFAULT_ROUTES, '10.55.0.0/16']),
        acceptRoutes(alice),
        serveSourceAddress(carol, 9000),
        bob.sh('ip address add 10.55.1.1/32 dev lo'),
      ]);
      await useExitNode(alice, bob);
      return {
        'the internet': connects(alice, WEB, 80, bob.site.publicAddress),
        'the wider subnet': connects(alice, '10.55.1.1', 9000, alice.tailnetAddress),
        'the narrower one': byTailscaled(connects(alice, lan.address, 80, lan.gateway)),
        'the other peer': byTailscaled(connects(alice, carol.tailnetAddress, 9000, alice.tailnetAddress)),
      };
    },
  },
};
