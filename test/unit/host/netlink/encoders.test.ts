// The bytes of our requests, written out from the kernel's uapi headers. An attribute is its length, its type and its
// value, in little-endian order and padded to four bytes. Each test's name is the command that asks for the same.
import { expect, test } from 'vitest';
import { addAddress } from '../../../../src/host/netlink/addresses.ts';
import { join } from '../../../../src/host/netlink/attributes.ts';
import { changeLink, createLink, deleteLink } from '../../../../src/host/netlink/links.ts';
import { addRoute, deleteRoute, routeTaken } from '../../../../src/host/netlink/routes.ts';
import { addRule, listRules } from '../../../../src/host/netlink/rules.ts';
import {
  addQdisc,
  addRedirect,
  clsactOn,
  egressOf,
  listFilters,
  sharedBlock,
} from '../../../../src/host/netlink/traffic-control.ts';
import { openKernelBackend } from '../../../../src/host/wireguard/kernel.ts';
import { formatRule } from '../../../../src/routing/model.ts';

const [REPLACE, EXCL, CREATE] = [0x100, 0x200, 0x400];
const hexOf = (listing: string) => listing.replace(/#.*|\s/g, '');
const message = (type: number, flags: number, listing: string) => ({ type, flags, payload: hexOf(listing) });

/** A socket that notes each request, and gives the same replies to all. */
function recorder(...replies: string[]) {
  const sent = [];
  async function request(type, parts, flags = 0) {
    sent.push({ type, flags, payload: join(parts).toString('hex') });
    return replies.map((reply) => Buffer.from(hexOf(reply), 'hex'));
  }
  return { sent, request, quickRequest: request, dump: request };
}

function encodes(command: string, act: (socket) => Promise<unknown>, expected: object) {
  test(command, async () => {
    const socket = recorder();
    await act(socket);
    expect(socket.sent).toEqual([expected]);
  });
}

encodes(
  'ip link add bob group 0x7773 type wireguard',
  (socket) => createLink(socket, 'bob', 'wireguard', 0x7773),
  message(
    16,
    CREATE | EXCL,
    `
    00 00 0000 00000000 00000000 00000000  # ifinfomsg: family, pad, type, index, flags, change
    0800 0300 626f6200                     # IFLA_IFNAME
    0800 1b00 73770000                     # IFLA_GROUP
    1400 1280                              # IFLA_LINKINFO, nested
      0e00 0100 776972656775617264 00 0000 #   IFLA_INFO_KIND`,
  ),
);

encodes(
  'ip link set bob mtu 1280 up',
  (socket) => changeLink(socket, 'bob', { mtu: 1280, up: true }),
  message(
    19,
    0,
    `
    00 00 0000 00000000 01000000 01000000  # IFF_UP is set, and changes
    0800 0300 626f6200                     # IFLA_IFNAME
    0800 0400 00050000                     # IFLA_MTU`,
  ),
);

encodes(
  'ip link set bob down',
  (socket) => changeLink(socket, 'bob', { up: false }),
  message(19, 0, '00 00 0000 00000000 00000000 01000000  0800 0300 626f6200'),
);

encodes(
  'ip link delete',
  (socket) => deleteLink(socket, { index: 7 }),
  message(17, 0, '00 00 0000 07000000 00000000 00000000'),
);

encodes(
  'ip address add 10.9.0.1/24 noprefixroute',
  (socket) => addAddress(socket, { linkIndex: 7, address: '10.9.0.1/24' }),
  message(
    20,
    CREATE | EXCL,
    `
    02 18 00 00 07000000  # ifaddrmsg: family, prefix length, flags, scope, index
    0800 0200 0a090001    # IFA_LOCAL
    0800 0100 0a090001    # IFA_ADDRESS
    0800 0800 00020000    # IFA_FLAGS: IFA_F_NOPREFIXROUTE`,
  ),
);

encodes(
  'ip address add fd09::1/64 noprefixroute nodad',
  (socket) => addAddress(socket, { linkIndex: 7, address: 'fd09::1/64' }),
  message(
    20,
    CREATE | EXCL,
    `
    0a 40 00 00 07000000
    1400 0200 fd090000000000000000000000000001
    1400 0100 fd090000000000000000000000000001
    0800 0800 02020000    # IFA_FLAGS: with IFA_F_NODAD`,
  ),
);

const ROUTE = { destination: '10.2.0.0/16', linkIndex: 7, table: 1000, protocol: 119 };
const ROUTE_BYTES = `
  02 10 00 00 00 77 fd 01 00000000  # rtmsg: family, dst_len, src_len, tos, table, protocol, RT_SCOPE_LINK, RTN_UNICAST, flags
  0800 0100 0a020000                # RTA_DST
  0800 0400 07000000                # RTA_OIF
  0800 0f00 e8030000                # RTA_TABLE`;
encodes(
  'ip route add 10.2.0.0/16 table 1000 proto 119',
  (socket) => addRoute(socket, ROUTE),
  message(24, CREATE | EXCL, ROUTE_BYTES),
);
encodes('ip route delete', (socket) => deleteRoute(socket, ROUTE), message(25, 0, ROUTE_BYTES));

encodes(
  'ip -6 route replace unreachable ::/0 metric 4096 table 0xa08d037a proto 119',
  (socket) => addRoute(socket, { destination: '::/0', linkIndex: 0, table: 0xa08d_037a, protocol: 119 }),
  message(
    24,
    CREATE | REPLACE,
    `
    0a 00 00 00 00 77 00 07 00000000            # RTN_UNREACHABLE
    1400 0100 00000000000000000000000000000000  # RTA_DST
    0800 0600 00100000                          # RTA_PRIORITY
    0800 0f00 7a038da0                          # RTA_TABLE`,
  ),
);

test.for([
  ['10.0.0.1', '0800 0500 0a000001'],
  ['fe80::1', '1600 1200 0a00 fe800000000000000000000000000001 0000'],
])('ip route replace default via %s dev 7 onlink table 0xa08e0001 proto 119', async ([gateway, attribute]) => {
  const socket = recorder();
  await addRoute(socket, { destination: '0.0.0.0/0', linkIndex: 7, gateway, table: 0xa08e_0001, protocol: 119 });
  const listing = `02 00 00 00 00 77 00 01 04000000  0800 0100 00000000  0800 0400 07000000  ${attribute}  0800 0f00 01008ea0`;
  expect(socket.sent).toEqual([message(24, CREATE | REPLACE, listing)]);
});

test.for([
  ['iif lo', '0700 0300 6c6f00 00', false],
  ['uidrange 0-999', '0c00 1400 00000000 e7030000', false],
  ['uidrange 1000-1000', '0c00 1400 e8030000 e8030000', true],
  ['iif br0', '0800 0300 62723000', true],
  ['ipproto tcp', '0500 1600 06 000000', true],
  ['dport 53', '0800 1800 3500 3500', true],
])('a rule with %s is told from those that our packets meet', async ([, attribute, isForOthers]) => {
  const prohibit = '02 00 00 00 00 0000 08 00000000';
  expect(await listRules(recorder(`${prohibit} ${attribute}`))).toMatchObject([
    { isForOthers, action: { kind: 'unreachable' } },
  ]);
});

encodes(
  'ip route get 192.0.2.1 mark 5 ipproto udp sport 4000',
  (socket) => routeTaken(socket, { to: '192.0.2.1', mark: 5, sourcePort: 4000 }),
  message(
    26,
    0,
    `
    02 20 00 00 00 00 00 00 00000000
    0800 0100 c0000201   # RTA_DST
    0800 1000 05000000   # RTA_MARK
    0500 1b00 11 000000  # RTA_IP_PROTO
    0600 1c00 0fa0 0000  # RTA_SPORT, big-endian`,
  ),
);

test.for([
  [
    'IPv4 rule 5255: fwmark 0x80000/0xff0000 iif lo ipproto udp sport 4000-4001 dport 53 goto 6000',
    {
      family: 4,
      priority: 5255,
      mark: { value: 0x8_0000, mask: 0xff_0000 },
      fromHost: true,
      protocol: 'udp',
      sourcePorts: [4000, 4001],
      destinationPort: 53,
      action: { kind: 'goto', priority: 6000 },
    },
    `02 00 00 00 00 0000 02 00000000  # fib_rule_hdr: family, dst_len, src_len, tos, table, reserved, FR_ACT_GOTO, flags
     0800 0600 87140000               # FRA_PRIORITY
     0500 1500 77 000000              # FRA_PROTOCOL
     0800 0a00 00000800               # FRA_FWMARK
     0800 1000 0000ff00               # FRA_FWMASK
     0700 0300 6c6f00 00              # FRA_IIFNAME
     0500 1600 11 000000              # FRA_IP_PROTO
     0800 1700 a00f a10f              # FRA_SPORT_RANGE, little-endian
     0800 1800 3500 3500              # FRA_DPORT_RANGE
     0800 0400 70170000               # FRA_GOTO`,
  ],
  [
    'IPv4 rule 5910: from 10.9.0.1/32 to 10.0.0.0/8 lookup 254 suppress_prefixlength 7',
    {
      family: 4,
      priority: 5910,
      from: '10.9.0.1/32',
      to: '10.0.0.0/8',
      action: { kind: 'lookup', table: 254, shortestPrefix: 8 },
    },
    `02 08 20 00 00 0000 01 00000000  # FR_ACT_TO_TBL
     0800 0600 16170000               # FRA_PRIORITY
     0500 1500 77 000000              # FRA_PROTOCOL
     0800 0100 0a000000               # FRA_DST
     0800 0200 0a090001               # FRA_SRC
     0800 0f00 fe000000               # FRA_TABLE
     0800 0e00 07000000               # FRA_SUPPRESS_PREFIXLEN`,
  ],
  [
    'IPv6 rule 6000: nop',
    { family: 6, priority: 6000, action: { kind: 'nop' } },
    '0a 00 00 00 00 0000 03 00000000  0800 0600 70170000  0500 1500 77 000000',
  ],
])('%s is written and read back', async ([text, rule, listing]) => {
  const socket = recorder(listing);
  await addRule(socket, rule, 119);
  expect(socket.sent).toEqual([message(32, CREATE, listing)]);
  expect((await listRules(socket)).map(formatRule)).toEqual([text]);
});

encodes(
  'tc qdisc add ingress_block 0x7773 clsact',
  (socket) => addQdisc(socket, { ...clsactOn(7), block: 0x7773 }),
  message(
    36,
    CREATE | EXCL,
    `
    00 000000 07000000 0000ffff f1ffffff 00000000  # tcmsg: family, pad, index, handle, TC_H_CLSACT, info
    0b00 0100 636c7361637400 00                    # TCA_KIND
    0800 0d00 73770000                             # TCA_INGRESS_BLOCK`,
  ),
);

encodes(
  'tc qdisc add root handle 7773: htb',
  (socket) => addQdisc(socket, { linkIndex: 7, kind: 'htb', parent: 0xffff_ffff, handle: 0x7773_0000 }),
  message(
    36,
    CREATE | EXCL,
    `
    00 000000 07000000 00007377 ffffffff 00000000
    0800 0100 68746200                                        # TCA_KIND
    1c00 0280                                                 # TCA_OPTIONS
      1800 0200 03000000 0a000000 00000000 00000000 00000000  #   TCA_HTB_INIT: version 3, rate2quantum 10`,
  ),
);

const TO_TUNNEL = `
  00 000000 07000000 09000000 f3ffffff 0003 f0ff  # tcmsg: handle 9, clsact's egress, ETH_P_ALL, priority
  0800 0100 62706600                              # TCA_KIND
  6800 0280                                       # TCA_OPTIONS
    0600 0400 0400 0000                           #   TCA_BPF_OPS_LEN
    2400 0500                                     #   TCA_BPF_OPS: code, jt, jf, k
      2000 00 00 14f0ffff                         #     ld mark
      1500 00 01 09000077                         #     jeq 0x77000009, or skip one
      0600 00 00 ffffffff                         #     ret -1
      0600 00 00 00000000                         #     ret 0
    3800 0180 3400 0180                           #   TCA_BPF_ACT, and its first action
      0b00 0100 6d697272656400 00                 #     TCA_ACT_KIND: mirred
      2400 0280 2000 0200                         #     TCA_ACT_OPTIONS, TCA_MIRRED_PARMS
        00000000 00000000 04000000                #       index, capab, TC_ACT_STOLEN
        00000000 00000000 01000000 09000000       #       refcnt, bindcnt, TCA_EGRESS_REDIR, ifindex`;
encodes(
  'tc filter add egress prio 65520 handle 9 bpf bytecode ... action mirred egress redirect',
  (socket) =>
    addRedirect(socket, egressOf(7), {
      priority: 0xfff0,
      handle: 9,
      mark: 0x7700_0009,
      to: { linkIndex: 9, side: 'egress' },
    }),
  message(44, CREATE, TO_TUNNEL),
);

test('that filter is read back', async () => {
  expect(await listFilters(recorder(TO_TUNNEL), egressOf(7))).toEqual([
    { kind: 'bpf', priority: 0xfff0, handle: 9, target: 9 },
  ]);
});

encodes(
  'tc filter add block 0x7773 prio 1 handle 1 bpf bytecode ... action skbedit ptype otherhost action mirred ingress redirect dev lo',
  (socket) =>
    addRedirect(socket, sharedBlock(0x7773), {
      priority: 1,
      handle: 1,
      packetType: 'otherhost',
      to: { linkIndex: 1, side: 'ingress' },
    }),
  message(
    44,
    CREATE,
    `
    00 000000 ffffffff 01000000 73770000 0003 0100    # tcmsg: TCM_IFINDEX_MAGIC_BLOCK, and the block as the parent
    0800 0100 62706600                                # TCA_KIND
    8400 0280                                         # TCA_OPTIONS
      0600 0400 0100 0000                             #   TCA_BPF_OPS_LEN
      0c00 0500 0600 00 00 ffffffff                   #   TCA_BPF_OPS: ret -1
      6c00 0180                                       #   TCA_BPF_ACT
        3400 0180 0c00 0100 736b626564697400          #     first: skbedit
          2400 0280 1800 0200                         #       TCA_ACT_OPTIONS, TCA_SKBEDIT_PARMS
            00000000 00000000 03000000 00000000 00000000  #     TC_ACT_PIPE
            0600 0700 0300 0000                       #         TCA_SKBEDIT_PTYPE: PACKET_OTHERHOST
        3400 0280 0b00 0100 6d697272656400 00         #     second: mirred
          2400 0280 2000 0200
            00000000 00000000 04000000
            00000000 00000000 03000000 01000000       #       TCA_INGRESS_REDIR, ifindex`,
  ),
);

const [PRIVATE, PUBLIC, PRESHARED] = ['11', '22', '33'].map((byte) => byte.repeat(32));
const base64 = (key: string) => Buffer.from(key, 'hex').toString('base64');
const SET_BOB = `
  01 01 0000          # genlmsghdr: WG_CMD_SET_DEVICE, version 1
  0800 0200 626f6200  # WGDEVICE_A_IFNAME`;

/** The kernel has given WireGuard the family number 0x23. */
async function wireguardRequests(change: object) {
  const generic = recorder('01 02 0000  0600 0100 2300 0000');
  await (await openKernelBackend(recorder(), generic)).change('bob', change);
  expect(generic.sent[0]).toEqual(message(16, 0, '03 01 0000  0e00 0200 776972656775617264 00 0000'));
  return generic.sent.slice(1);
}

test('wg set bob private-key ... listen-port 4000 fwmark 5 peer ... preshared-key ... endpoint ... allowed-ips ...', async () => {
  const peer = {
    publicKey: base64(PUBLIC),
    presharedKey: base64(PRESHARED),
    endpoint: { address: '192.0.2.1', port: 4001 },
    keepalive: 25,
    addAllowedIps: ['10.2.0.0/16', 'fd02::/64'],
    replacesAllowedIps: true,
  };
  expect(await wireguardRequests({ privateKey: base64(PRIVATE), listenPort: 4000, fwMark: 5, peer })).toEqual([
    message(
      0x23,
      0,
      `${SET_BOB}
      2400 0300 ${PRIVATE}                             # WGDEVICE_A_PRIVATE_KEY
      0600 0600 a00f 0000                              # WGDEVICE_A_LISTEN_PORT
      0800 0700 05000000                               # WGDEVICE_A_FWMARK
      6c00 0880 6800 0080                              # WGDEVICE_A_PEERS, and its one item
        2400 0100 ${PUBLIC}                            #   WGPEER_A_PUBLIC_KEY
        2400 0200 ${PRESHARED}                         #   WGPEER_A_PRESHARED_KEY
        1400 0400 0200 0fa1 c0000201 0000000000000000  #   WGPEER_A_ENDPOINT: sockaddr_in
        0600 0500 1900 0000                            #   WGPEER_A_PERSISTENT_KEEPALIVE_INTERVAL`,
    ),
    message(
      0x23,
      0,
      `${SET_BOB}
      7c00 0880 7800 0080
        2400 0100 ${PUBLIC}
        0800 0300 02000000  # WGPEER_A_FLAGS: WGPEER_F_REPLACE_ALLOWEDIPS
        4800 0980           # WGPEER_A_ALLOWEDIPS, each with its family, address and prefix length
          1c00 0080  0600 0100 0200 0000  0800 0200 0a020000  0500 0300 10 000000
          2800 0080  0600 0100 0a00 0000  1400 0200 fd020000000000000000000000000000  0500 0300 40 000000`,
    ),
  ]);
});

test.for([
  ['remove', { isRemoved: true }, `3400 0880 3000 0080  2400 0100 ${PUBLIC}  0800 0300 01000000  # WGPEER_F_REMOVE_ME`],
  [
    'endpoint [2001:db8::1]:4001',
    { endpoint: { address: '2001:db8::1', port: 4001 } },
    `4c00 0880 4800 0080  2400 0100 ${PUBLIC}
     2000 0400 0a00 0fa1 00000000 20010db8000000000000000000000001 00000000  # sockaddr_in6`,
  ],
])('wg set bob peer ... %s', async ([, peer, listing]) => {
  expect(await wireguardRequests({ peer: { publicKey: base64(PUBLIC), ...peer } })).toEqual([
    message(0x23, 0, `${SET_BOB}\n${listing}`),
  ]);
});

test('a long list of allowed IPs is split, and only its first part replaces the old ones', async () => {
  const addAllowedIps = Array.from({ length: 1001 }, (_, n) => `10.0.${n >> 8}.${n & 255}/32`);
  const [, ...parts] = await wireguardRequests({
    peer: { publicKey: base64(PUBLIC), addAllowedIps, replacesAllowedIps: true },
  });
  const summary = ({ payload }) => [payload.split('1c000080').length - 1, payload.includes('0800030002000000')];
  expect(parts.map(summary)).toEqual([
    [1000, true],
    [1, false],
  ]);
});
