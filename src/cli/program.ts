// The command line's grammar. Each command imports its own code when it runs.
import { Command, Option } from 'commander';
import { version } from '../../package.json';
import { MAX_PAUSE_SECONDS, MAX_PINGS, MAX_RUN_SECONDS } from '../protocol/limits.ts';
import type { BenchOptions } from './bench.ts';
import type { DaemonOptions } from './daemon.ts';
import type { DownOptions } from './down.ts';
import { addExamples } from './examples.ts';
import type { ExitNodeOptions } from './exit-node.ts';
import { duration, interfaceName, moreAddresses, tries, wholeNumber } from './options.ts';
import type { PauseOptions } from './pause.ts';
import type { PingOptions } from './ping.ts';
import type { SetupOptions } from './setup.ts';
import type { StatusOptions } from './status.ts';
import { withTunnelSwitches } from './tunnel-switches.ts';
import type { UpgradeOptions } from './upgrade.ts';

export const SEE_THE_USAGE = 'Add --help to see the usage.';
const TUNNEL = "its interface, or its peer's name or address";

export const program = new Command('wirescale')
  .description('Upgrades the link between two Tailscale peers to a direct WireGuard tunnel.')
  .version(`wirescale ${version}`, '-v, --version')
  .showHelpAfterError(SEE_THE_USAGE)
  .configureHelp({ showGlobalOptions: true })
  .exitOverride();

program
  .command('enable')
  .description('have tunnels wherever there is sustained traffic: adds to "accept" and "on-demand" in daemon.ini')
  .argument('[who...]', "a peer's name or address, tag:NAME or user:LOGIN (default: all peers)")
  .action(async (who: string[]) => (await import('./allow.ts')).enable(who));

withTunnelSwitches(program.command('upgrade'))
  .alias('up')
  .description('make a tunnel to each peer')
  .argument('[peer...]', 'their names or tailnet addresses')
  .option('--all', 'every Linux peer that is online')
  .option('--transparent', 'make a transparent tunnel even if there is a peer file')
  .option('-i, --interface <name>', "name the interface (default: the peer's name)", interfaceName)
  .option('--suffix-number <n>', 'add this number to the name, and use it for %s', wholeNumber(0, 9999))
  .option('--remote-interface <name>', 'give up unless the peer names its end so', interfaceName)
  .option('--recover-tries <n>', 'try to repair a dead tunnel for n times 30 s; negative is for ever', tries)
  .option('--recreate-tries <n>', 'after that, try to make it again for n times 30 s', tries)
  .option('--persist', 'bring it back after any reboot or outage, until "down"')
  .option('--no-persist', 'do not, whatever the peer file says')
  .option('--json', 'print the outcome as JSON')
  .action(async (peers: string[], options: UpgradeOptions) => (await import('./upgrade.ts')).upgrade(peers, options));

program
  .command('down')
  .description('remove tunnels, on both hosts')
  .argument('[tunnel...]', TUNNEL)
  .option('--all', 'remove every tunnel')
  .option('--suspend', 'let it come back if it is persistent, as at shutdown')
  .option('--json', 'print the outcome as JSON')
  .action(async (names: string[], options: DownOptions) => (await import('./down.ts')).down(names, options));

program
  .command('pause')
  .description('send the traffic by Tailscale, and start no tunnel, until "resume"')
  .argument('[peer...]', 'their names or tailnet addresses (default: all)')
  .option('--all', 'every peer')
  .option('--for <duration>', 'resume by itself after this long, such as 15m', duration(1, MAX_PAUSE_SECONDS))
  .option('--json', 'print the outcome as JSON')
  .action(async (peers: string[], options: PauseOptions) => (await import('./pause.ts')).pause(peers, options));

program
  .command('resume')
  .description('end a pause, and let tunnels that "down" removed start by themselves again')
  .argument('[peer...]', 'their names or tailnet addresses (default: all)')
  .option('--all', 'every peer')
  .option('--json', 'print the outcome as JSON')
  .action(async (peers: string[], options: PauseOptions) => (await import('./pause.ts')).resume(peers, options));

program
  .command('recover')
  .description('find a new path for a tunnel now')
  .argument('<tunnel>', TUNNEL)
  .action(async (name: string) => (await import('./recover.ts')).recover(name));

program
  .command('exit-node')
  .description('send all internet traffic through a tunnel')
  .argument('[tunnel]', `${TUNNEL}; "off" is --stop`)
  .option('--dns <address>', 'send DNS queries to this server, through the tunnel', moreAddresses)
  .option('--no-lan', 'block the local network too')
  .option('--no-kill-switch', 'go direct when the tunnel is removed')
  .addOption(
    new Option('--block-at-boot', 'after a reboot, block traffic until the tunnel is back').conflicts('killSwitch'),
  )
  .option('--force', 'even if the peer does not forward and masquerade')
  .option('--status', "print the exit node's interface, if there is one")
  .option('--stop', 'go direct again; works with no daemon and no network')
  .option('--sync', 'bring routes and rules in line with the present tunnels')
  .option('--json', 'print the outcome as JSON')
  .action(async (name: string | undefined, options: ExitNodeOptions) =>
    (await import('./exit-node.ts')).exitNode(name, options),
  );

program
  .command('status')
  .description('list the tunnels, and the path to each on-demand peer')
  .argument('[tunnel...]', `only these: ${TUNNEL}`)
  .option('--json', 'print JSON, for programs')
  .option('--watch', 'keep showing it, with rates')
  .action(async (names: string[], options: StatusOptions) => (await import('./status.ts')).status(names, options));

program
  .command('peers')
  .description('list the Linux peers: their daemons, their paths, and whether a tunnel would help; changes nothing')
  .argument('[peer...]', 'only these')
  .option('--all', 'give each peer a row, even among many that are alike')
  .option('--json', 'print JSON, for programs')
  .action(async (names: string[], options: { json?: boolean; all?: boolean }) =>
    (await import('./peers.ts')).peers(names, options),
  );

program
  .command('history')
  .description("show each peer's bytes and time by tunnel and by Tailscale, and the decisions about it")
  .argument('[peer]', 'only this one, with all its decisions')
  .option('--json', 'print JSON, for programs')
  .action(async (name: string | undefined, options: { json?: boolean }) =>
    (await import('./history.ts')).history(name, options),
  );

program
  .command('ping')
  .description('ping a peer, and say which way each packet went')
  .argument('<peer>', 'its name or tailnet address')
  .option('-c, --count <n>', 'how many pings', wholeNumber(1, MAX_PINGS), 4)
  .option('--json', 'print the result as JSON')
  .action(async (name: string, options: PingOptions) => (await import('./ping.ts')).ping(name, options));

program
  .command('doctor')
  .description('find what is wrong with this host, or with reaching a peer; changes nothing')
  .argument('[peer]', 'its name or tailnet address')
  .option('--json', 'print the findings as JSON')
  .action(async (peer: string | undefined, options: { json?: boolean }) =>
    (await import('./doctor.ts')).doctor(peer, options),
  );

program
  .command('bench')
  .description('measure a tunnel beside Tailscale, making one for the duration if there is none')
  .argument('<peer>', "its name, or the tunnel's interface")
  .option('--seconds <n>', 'the length of each of the twelve runs', duration(1, MAX_RUN_SECONDS), 3)
  .option('--json', 'print the figures as JSON')
  .action(async (peer: string, options: BenchOptions) => (await import('./bench.ts')).bench(peer, options));

program
  .command('metrics')
  .description("print counters in Prometheus' text format")
  .action(async () => (await import('./metrics.ts')).metrics());

program
  .command('check')
  .description('validate peer files and daemon.ini, without the daemon')
  .argument('[file...]', 'the files (default: all in /etc/wirescale)')
  .option('--json', 'print the settings and problems as JSON')
  .action(async (files: string[], options: { json?: boolean }) => (await import('./check.ts')).check(files, options));

program
  .command('allow')
  .description('let peers ask this host for a transparent tunnel')
  .argument('<who...>', "a peer's name or address, tag:NAME, user:LOGIN or *")
  .action(async (who: string[]) => (await import('./allow.ts')).allow(who));

program
  .command('disallow')
  .description('take that back, or exclude them, and end their tunnels')
  .argument('<who...>', 'as given to "allow"')
  .action(async (who: string[]) => (await import('./allow.ts')).disallow(who));

program
  .command('forget')
  .description('let a new node take over the name of an old peer')
  .argument('<name>', "the peer's name or address")
  .action(async (name: string) => (await import('./forget.ts')).forget(name));

program
  .command('setup')
  .description('install the units, the group, the man page and completions for this program, and start it')
  .option('--prefix <dir>', 'where they go', '/usr/local')
  .option('--destdir <dir>', 'only stage the files under this folder')
  .option('--program <path>', 'what the units run (default: this program)')
  .option('--remove', 'take every tunnel down and undo all that, keeping /etc/wirescale')
  .addOption(new Option('--packaged', 'a package owns the files').hideHelp())
  .action(async (options: SetupOptions) => (await import('./setup.ts')).setup(program, options));

program
  .command('version')
  .description('print the version')
  .action(() => void process.stdout.write(`${program.version()}\n`));

program
  .command('complete', { hidden: true })
  .argument('[word...]')
  .action(async (words: string[]) => (await import('./complete.ts')).complete(program, words));

const daemon = withTunnelSwitches(program.command('daemon'))
  .description('run or end the daemon; its tunnel options are the defaults for incoming requests')
  .option('--tailscale-socket <path>', "tailscaled's socket");

daemon
  .command('start')
  .description('run the daemon in the foreground')
  .action(async () => (await import('./daemon.ts')).start(daemon.opts<DaemonOptions>()));

daemon
  .command('stop')
  .description('end the daemon; configured tunnels stay up, and other traffic goes by Tailscale')
  .action(async () => (await import('./daemon.ts')).stop());

daemon
  .command('reload')
  .description('reread daemon.ini')
  .action(async () => (await import('./daemon.ts')).reload());

daemon
  .command('health')
  .description('succeed if the daemon answers and can use Tailscale, as a health check for containers')
  .action(async () => (await import('./health.ts')).health());

daemon
  .command('tidy')
  .description("after a daemon was killed: move transparent tunnels' traffic back to Tailscale")
  .action(async () => (await import('./daemon.ts')).tidy());

addExamples(program);
