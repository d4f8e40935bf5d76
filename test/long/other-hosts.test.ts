// Hosts that only a VM can be: real firewall managers under systemd, a kernel's boot options, and flowtables.
import { compareWays, type Row } from '../lab/other-hosts/compare.ts';
import { DOWNLOAD_SHAPER, FINAL_FILTER } from '../lab/other-hosts/link-rows.ts';
import {
  byTailscaled,
  connects,
  echoes,
  isRefused,
  opens,
  opensByIpv6,
  prints,
  startEcho,
} from '../lab/other-hosts/probes.ts';
import { acceptRoutes, advertise } from '../lab/routes.ts';
import { expect, scenario } from '../lab/scenario.ts';

const firewalld: Row = {
  async arrange(world) {
    const { alice, bob } = world;
    await bob.sh(`tailscale set --netfilter-mode=off 2>&1; systemctl start firewalld
      firewall-cmd --permanent --zone=work --add-interface=tailscale0
      firewall-cmd --permanent --zone=work --add-port={642,8001,9000}/tcp --add-port=7/udp
      firewall-cmd --reload`);
    startEcho(bob, 7);
    return {
      'a port of the zone': opens(world),
      'the same over IPv6, which alice lacks': connects(alice, bob.tailnetAddress6, 9000, undefined),
      'one by UDP': echoes(alice, bob.tailnetAddress, 7),
      'another port': isRefused(world, 8000),
    };
  },
  meanwhile: ({ bob }) => bob.sh('firewall-cmd --reload'),
};

const ufw: Row = {
  async arrange(world) {
    const { alice, bob } = world;
    await bob.sh(`tailscale set --netfilter-mode=nodivert 2>&1
      ufw deny in on tailscale0 to any port 8000; ufw limit in on tailscale0 to any port 22
      ufw allow in on tailscale0; ufw route allow in on tailscale0; ufw --force enable`);
    await alice.sh('ufw default deny outgoing; ufw allow out on eth0; ufw allow out on tailscale0; ufw --force enable');
    return { TCP: opens(world), 'TCP over IPv6': opensByIpv6(world), 'a denied port': isRefused(world, 8000) };
  },
  meanwhile: ({ bob }) => bob.sh('ufw reload'),
};

const trafficControl: Row = {
  async arrange(world) {
    await Promise.all([world.alice.sh(FINAL_FILTER), world.bob.sh(DOWNLOAD_SHAPER)]);
    return { TCP: opens(world), 'a port that the filter drops': isRefused(world, 8000) };
  },
};

const flowtable: Row = {
  async arrange({ lab, alice, bob }) {
    await bob.sh(`ip netns add lan; ip link add lan0 up type veth peer eth0 netns lan; ip address add 10.44.0.1/24 dev lan0
      ip -n lan link set eth0 up; ip -n lan address add 10.44.0.2/24 dev eth0; ip -n lan route add default via 10.44.0.1
      nft 'table inet fast { flowtable flows { hook ingress priority 0; devices = { lan0, tailscale0 }; }
        chain through { type filter hook forward priority -1; meta l4proto udp flow add @flows; }; }'`);
    bob.start('exec ip netns exec lan socat UDP4-LISTEN:7,reuseaddr,fork PIPE');
    await Promise.all([advertise(lab, bob, ['10.44.0.0/24']), acceptRoutes(alice), lab.control.allowOnly(alice, 1)]);
    const exchange =
      'exec 3<>/dev/udp/10.44.0.2/7; for n in 1 2 3 4 5 6; do echo $n >&3; timeout 5 head -1 <&3; done | xargs';
    return {
      'the replies of one flow': byTailscaled(prints(alice, exchange, '1 2 3 4 5 6')),
      'that it was offloaded': prints(bob, 'grep -m1 -o OFFLOAD /proc/net/nf_conntrack', 'OFFLOAD'),
    };
  },
  async meanwhile({ alice }) {
    expect((await alice.tunnel('bob')).routesReason).toMatch('bob has an nftables flowtable');
  },
};

scenario(
  'a tunnel changes nothing with tc filters, a download shaper and a flowtable, before Linux 6.16',
  async ({ lab }) => {
    await compareWays({ lab, ...(await lab.transparentPair({ vm: true })) }, trafficControl, flowtable);
  },
);

scenario('a tunnel changes nothing under ufw', async ({ lab }) => {
  await compareWays({ lab, ...(await lab.transparentPair({ vm: true })) }, ufw);
});

scenario(
  'a tunnel changes nothing between firewalld and a kernel that was booted with ipv6.disable=1',
  async ({ lab }) => {
    const [alice, bob] = await Promise.all([
      lab.host('alice', 'cone', { vm: true, bootOptions: 'ipv6.disable=1' }),
      lab.host('bob', 'cone', { vm: true }),
    ]);
    await Promise.all([bob.sh('wirescale allow alice'), alice.reachesOverTailnet(bob)]);
    await compareWays({ lab, alice, bob }, firewalld);
  },
);
