import type { Command } from 'commander';

/** For --help and the man page: by command, each example's arguments and what it does. */
export const EXAMPLES: Readonly<Record<string, Readonly<Record<string, string>>>> = {
  wirescale: {
    enable: 'on each host: have tunnels where there is traffic',
    peers: 'see where that is possible',
    'bench bob': 'see whether a tunnel would pay',
    'upgrade bob': 'have one now, if bob allows it',
  },
  enable: { enable: 'with every peer', 'enable tag:server': 'only with these' },
  pause: { pause: 'all peers, until "resume"', 'pause bob --for 15m': 'one peer, for a while' },
  resume: { resume: 'every pause, and every "down"', 'resume bob': 'one peer' },
  upgrade: {
    'upgrade bob': 'transparent, or configured if /etc/wirescale/bob.conf exists',
    'upgrade bob --persist': 'and bring it back after any reboot',
    'upgrade db1 db2 nas': 'several at once',
  },
  down: { 'down bob': 'on both hosts', 'down --all': 'every tunnel' },
  recover: { 'recover bob': 'look for a better path' },
  'exit-node': { 'exit-node bob --dns 9.9.9.9': 'all traffic and DNS through bob', 'exit-node --stop': 'direct again' },
  status: { 'status --watch': 'a live view' },
  peers: { peers: 'where a tunnel is possible, and where it would help' },
  history: { 'history bob': 'what the tunnel has carried, and what was decided' },
  ping: { 'ping bob': 'by the tunnel, or by Tailscale?' },
  doctor: { 'doctor bob': 'this host, then the way to bob' },
  bench: { 'bench bob --seconds 10': 'longer runs, for steadier figures' },
  check: { 'check bob.conf': 'a draft, before it goes into /etc/wirescale' },
  allow: { 'allow alice tag:db': 'one node, and all with a tag', "allow '*'": 'every node of this tailnet' },
  disallow: { 'disallow tag:db': 'ends their tunnels too' },
  forget: { 'forget bob': 'after bob was reinstalled' },
};

export function addExamples(program: Command): void {
  for (const command of [program, ...program.commands]) {
    const examples = Object.entries(EXAMPLES[command.name()] ?? {});
    const width = Math.max(...examples.map(([words]) => words.length));
    const lines = examples.map(([words, meaning]) => `  wirescale ${words.padEnd(width)}  # ${meaning}`);
    if (lines.length > 0) command.addHelpText('after', `\nExamples:\n${lines.join('\n')}`);
  }
}
