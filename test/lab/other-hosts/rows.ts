// Hosts as people have them, many from public bug reports. To try another, add a row.
import { DOMAIN } from '../control.ts';
import { CONTAINER } from '../lab.ts';
import { startTransfer } from '../transfer.ts';
import { serveSourceAddress, WEB } from '../web.ts';
import { type Row, sink, type World } from './compare.ts';
import {
  byTailscaled,
  connects,
  echoesSecond,
  isRefused,
  opens,
  opensByIpv6,
  pings,
  prints,
  startEcho,
  succeeds,
} from './probes.ts';

const onBoth = ({ alice, bob }: World, script: string) => Promise.all([alice.sh(script), bob.sh(script)]);
export const usual = (world: World) => ({ TCP: opens(world), 'TCP over IPv6': opensByIpv6(world) });
export const allBut8000 = (world: World) => ({ 'an open port': opens(world), 'a closed port': isRefused(world, 8000) });

/** A row that is one script for both hosts. */
export const having = (script: string, probes: (world: World) => object = usual): Row => ({
  arrange: (world) => onBoth(world, script).then(() => ({ ...probes(world) })),
});

async function servedByTailscaled({ alice, bob }: World) {
  await bob.sh('tailscale serve --bg --tcp 7777 tcp://127.0.0.1:9000');
  return {
    'tailscale serve': byTailscaled(connects(alice, bob.tailnetAddress, 7777, '127.0.0.1')),
    "the daemon's own port": byTailscaled(
      prints(
        alice,
        `printf 'GET / HTTP/1.0\\r\\n\\r\\n' | timeout 9 socat -t 9 - TCP:${bob.tailnetAddress}:642,lowport,shut-none | sed -n '1s/.* \\(...\\) .*/\\1/p'`,
        '426',
      ),
    ),
  };
}

const STRICT_REVERSE_PATH = `table inet rpfilter; delete table inet rpfilter; table inet rpfilter {
  chain check { type filter hook prerouting priority mangle + 10; policy drop; fib saddr . mark . iif oif exists accept; }; }`;

export const ROWS: Record<string, Row> = {
  'nothing special': {
    async arrange(world) {
      const { alice, bob } = world;
      startEcho(bob, 7);
      return {
        ...usual(world),
        UDP: echoesSecond(alice, bob.tailnetAddress, 7),
        'UDP in fragments': echoesSecond(alice, bob.tailnetAddress, 7, 4000),
        'UDP in fragments, over IPv6': echoesSecond(alice, bob.tailnetAddress6, 7, 4000),
        'a ping from the other side': pings(bob, alice.tailnetAddress6),
        'a ping that fits': pings(alice, bob.tailnetAddress, '-M do -s 1252'),
        'a ping that does not': succeeds(alice, `ping -c 1 -W 1 -M do -s 1253 ${bob.tailnetAddress}`, false),
        'the route': prints(alice, `ip route get ${bob.tailnetAddress} | grep -o 'dev [^ ]*'`, 'dev tailscale0'),
        'tailscale ping --icmp': byTailscaled(succeeds(alice, `tailscale ping --icmp -c 1 ${bob.tailnetAddress}`)),
        'the same over IPv6': byTailscaled(succeeds(bob, `tailscale ping --icmp -c 1 ${alice.tailnetAddress6}`)),
        'tailscale nc': byTailscaled(
          // It would hang up at the end of its input, so it gets one that has no end.
          prints(alice, `timeout 30 tailscale nc ${bob.tailnetAddress} 9000 <> <(:) | grep -c ffff`, '1'),
        ),
      };
    },
  },
  "tailscaled's own services": {
    async arrange(world) {
      const { alice, bob } = world;
      await Promise.all([
        serveSourceAddress(bob, 22),
        alice.sh('tailscale set --accept-dns'),
        bob.sh('tailscale set --ssh'),
      ]);
      const taildrop = async () => {
        await alice.sh('echo hello >/run/note; timeout 10 tailscale file cp /run/note bob:');
        return bob.sh('tailscale file get --conflict=overwrite /run; cat /run/note; rm /run/note');
      };
      return {
        ...(await servedByTailscaled(world)),
        'Tailscale SSH': byTailscaled(
          prints(
            alice,
            `echo SSH-2.0-lab | timeout 3 socat - TCP:${bob.tailnetAddress}:22 | head -c 17`,
            'SSH-2.0-Tailscale',
          ),
        ),
        Taildrop: byTailscaled({ run: taildrop, gives: 'hello' }),
        MagicDNS: prints(alice, `dig +short bob.${DOMAIN}`, bob.tailnetAddress),
      };
    },
  },

  'dnsmasq --interface=tailscale0': {
    async arrange({ alice, bob }) {
      const variants = { 5301: '', 5302: '--bind-dynamic' };
      const entries = Object.entries(variants).map(([port, option]) => {
        bob.start(
          `exec dnsmasq --no-daemon --conf-file= --no-resolv --interface=tailscale0 --port=${port} ${option} --address=/example/${WEB}`,
        );
        return [
          `dnsmasq ${option}`,
          prints(alice, `dig +short +time=1 +tries=1 -p ${port} @${bob.tailnetAddress} a.example`, WEB),
        ];
      });
      return Object.fromEntries(entries);
    },
  },
  'sockets bound to tailscale0': {
    async arrange(world) {
      const { alice, bob } = world;
      const bound = ',so-bindtodevice=tailscale0';
      bob.start(`exec socat TCP6-LISTEN:9001,ipv6only=0,reuseaddr,fork${bound} SYSTEM:'echo $SOCAT_PEERADDR'`);
      const transfer = await startTransfer(alice, bob, bob.tailnetAddress, bound);
      return {
        'a bound server': opens(world, 9001),
        'a bound client': opens(world, 9000, bound),
        'ping -I': pings(alice, bob.tailnetAddress, '-I tailscale0'),
        'an open connection between the two': { run: () => transfer.flows(), gives: undefined },
      };
    },
  },
  'DNAT to a LAN device whose default route is elsewhere': {
    async arrange({ alice, bob }) {
      await serveSourceAddress(bob.site.router, 80);
      await bob.sh(`sysctl -q net.ipv4.ip_forward=1
        iptables -t nat -A PREROUTING -p tcp --dport 30080 -m addrtype --dst-type LOCAL -j DNAT --to ${bob.site.lan}.1:80`);
      return { 'the forwarded port': connects(alice, bob.tailnetAddress, 30080, bob.lanAddress) };
    },
  },
  'containers, and a DOCKER-USER chain that leaves the decision to ufw': {
    async arrange({ lab, alice, bob }) {
      const [published, client] = await Promise.all([lab.container(bob, { publish: 8080 }), lab.container(alice)]);
      await serveSourceAddress(published, 8080);
      startEcho(published, 8080);
      await lab.control.allowOnly(alice, 1);
      await bob.sh(`iptables -N DOCKER-USER; iptables -N ufw-user-forward; iptables -I FORWARD -j DOCKER-USER
        iptables -A ufw-user-forward -i tailscale0 -j ACCEPT
        iptables -A DOCKER-USER -j ufw-user-forward
        iptables -A DOCKER-USER -d 172.17.0.0/16 -m conntrack --ctstate NEW -j DROP`);
      return {
        'a published port': connects(alice, bob.tailnetAddress, 8080, alice.tailnetAddress),
        'the same by UDP': echoesSecond(alice, bob.tailnetAddress, 8080),
        "a container's own connection": connects(client, bob.tailnetAddress, 9000, alice.tailnetAddress),
        "the container's address": succeeds(alice, `ping -c 1 -W 0.5 -I tailscale0 ${CONTAINER}`, false),
      };
    },
  },
  'an OUTPUT chain that accepts only lo, eth0 and tailscale0': having(
    'for tool in ip{,6}tables; do for link in lo eth0 tailscale0; do $tool -A OUTPUT -o $link -j ACCEPT; done; $tool -P OUTPUT DROP; done',
  ),
  'a public port forwarded to the peer, with ICMP filtered on the way': {
    async arrange({ alice, bob }) {
      const port = await sink(bob, 8002);
      await alice.sh(`sysctl -q net.ipv4.ip_forward=1; iptables -A OUTPUT -o eth0 -p icmp -j DROP
        iptables -t nat -A PREROUTING -i eth0 -p tcp --dport 443 -j DNAT --to ${bob.tailnetAddress}:${port}
        iptables -t nat -A POSTROUTING -o tailscale0 -j MASQUERADE`);
      const upload = `head -c 100000 /dev/zero | timeout 10 socat -t 10 - TCP:${alice.lanAddress}:443`;
      return { 'an upload': prints(alice.site.router, upload, '100000') };
    },
  },
  'a strict reverse-path chain that is reloaded': {
    boot: 'sysctl -q net.ipv4.conf.all.rp_filter=1',
    async arrange(world) {
      await this.meanwhile(world);
      return { ...usual(world), ...(await servedByTailscaled(world)) };
    },
    meanwhile: (world) => onBoth(world, `nft '${STRICT_REVERSE_PATH}'`),
  },
  "another VPN's exclusion mark on tailnet traffic": {
    async arrange(world) {
      const exclude = 'ct mark set 0xf41 meta mark set 0x6d6f6c65';
      await onBoth(
        world,
        `nft 'table inet exclude {
        chain out { type route hook output priority 0; ip daddr 100.64.0.0/10 ${exclude}; ip6 daddr fd7a:115c:a1e0::/48 ${exclude}; }
        chain in { type filter hook input priority -100; ip saddr 100.64.0.0/10 ${exclude}; }
        chain leak { type filter hook postrouting priority 300; ip daddr 100.64.0.0/10 meta mark != 0x6d6f6c65 drop; }; }'`,
      );
      return { ...usual(world), ...(await servedByTailscaled(world)) };
    },
  },
  'an ACL that lets only one side begin': {
    async arrange(world) {
      const { lab, alice, bob } = world;
      await lab.control.allowOnly(alice, 1);
      await serveSourceAddress(alice, 9000);
      startEcho(bob, 8);
      return {
        'a UDP reply': echoesSecond(alice, bob.tailnetAddress, 8),
        'one in fragments, over IPv6': echoesSecond(alice, bob.tailnetAddress6, 8, 3000),
        'TCP the other way': connects(bob, alice.tailnetAddress, 9000, undefined),
      };
    },
  },

  'a REJECT in OUTPUT for tailscale0': having(
    'iptables -A OUTPUT -o tailscale0 -p tcp --dport 8000 -j REJECT',
    allBut8000,
  ),
  'a REJECT in INPUT for tailscale+': having(
    'iptables -I INPUT -i tailscale+ -p tcp --dport 8000 -j REJECT',
    allBut8000,
  ),
  'an nftables.conf that trusts only tailscale0':
    having(`nft 'table inet site { chain input { type filter hook input priority 0; policy drop
    ct state invalid drop; ct state established,related accept; iif lo accept; iifname "tailscale0" accept; }; }'`),
  'a chain of its own for tailscale0, with a rate limit': having(
    `iptables -N tailnet; iptables -I INPUT -i tailscale0 -j tailnet
    iptables -A tailnet -p tcp --dport 8000 -j DROP
    iptables -A tailnet -m conntrack --ctstate NEW -m limit --limit 50/second --limit-burst 50 -j ACCEPT`,
    allBut8000,
  ),
  'a firewall that lets only the asking host call the daemon': {
    async arrange(world) {
      await world.alice.nft(
        `table inet site { chain input { type filter hook input priority 0; iifname tailscale0 ct state new drop; }; }`,
      );
      return usual(world);
    },
  },
  'a filter of its own at the ingress hook of tailscale0': having(
    `nft 'table netdev site { chain in { type filter hook ingress device tailscale0 priority 0; tcp dport 8000 drop; }; }'`,
    allBut8000,
  ),
  'no connection tracking for UDP': {
    async arrange(world) {
      const { lab, alice, bob } = world;
      await lab.control.allowOnly(alice, 1);
      await onBoth(
        world,
        `nft 'table inet raw { chain in { type filter hook prerouting priority raw; iifname tailscale0 meta l4proto udp notrack; }
        chain out { type filter hook output priority raw; oifname tailscale0 meta l4proto udp notrack; }; }'`,
      );
      startEcho(bob, 7);
      return { 'a UDP reply': echoesSecond(alice, bob.tailnetAddress, 7) };
    },
  },
  'VXLAN on top of tailscale0': {
    async arrange({ alice, bob }) {
      for (const [host, peer, number] of [
        [alice, bob, 1],
        [bob, alice, 2],
      ] as const) {
        await host.sh(`ip link add vx up type vxlan id 1 dev tailscale0 remote ${peer.tailnetAddress} dstport 4789
          ip address add 10.8.0.${number}/24 dev vx`);
      }
      return { 'the overlay': connects(alice, '10.8.0.2', 9000, '10.8.0.1') };
    },
  },

  '--netfilter-mode=nodivert': having('tailscale set --netfilter-mode=nodivert 2>&1'),
  '--netfilter-mode=off': having('tailscale set --netfilter-mode=off 2>&1'),
  "Tailscale's nftables mode": {
    boot: 'echo TS_DEBUG_FIREWALL_MODE=nftables >/etc/default/tailscaled',
    ...having('true'),
  },
  'iptables-legacy': {
    boot: 'for tool in ip{,6}tables; do update-alternatives --quiet --set $tool /usr/sbin/$tool-legacy; done',
    ...having('iptables -I INPUT -i tailscale0 -p tcp --dport 8000 -j REJECT; iptables -P FORWARD DROP', allBut8000),
  },
  'low ports that any user can bind': { boot: 'sysctl -q net.ipv4.ip_unprivileged_port_start=80', ...having('true') },
  ...Object.fromEntries(
    ['alice', 'bob'].map((name) => [
      `IPv6 switched off on ${name}`,
      {
        boot: `[ $(hostname) != ${name} ] || sysctl -q net.ipv6.conf.{all,default}.disable_ipv6=1`,
        arrange: async (world) => ({
          TCP: opens(world),
          'TCP over IPv6': connects(world.alice, world.bob.tailnetAddress6, 9000, undefined),
        }),
      } satisfies Row,
    ]),
  ),
  "another VPN's rule to table 52, ahead of all others": having('ip rule add priority 99 to 100.64.0.0/10 lookup 52'),
  'a tun that is not called tailscale0': {
    boot: 'echo FLAGS=--tun=mesh >/etc/default/tailscaled',
    ...having('iptables -I INPUT -i mesh -p tcp --dport 8000 -j REJECT', allBut8000),
  },
  'a larger MTU on tailscale0': {
    boot: 'echo TS_DEBUG_MTU=1400 >/etc/default/tailscaled',
    arrange: async ({ alice, bob }) => ({ 'a ping that fits': pings(alice, bob.tailnetAddress, '-M do -s 1372') }),
  },
};
