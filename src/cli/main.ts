#!/usr/bin/env node
// Only the command line's grammar is loaded at start. Each command imports its own code when it runs.
import { Command, CommanderError, Option } from 'commander';
import { version } from '../../package.json';
import { EXIT_STATUS, toWirescaleError } from '../common/errors.ts';
import type { DaemonOptions } from './daemon.ts';
import type { DownOptions } from './down.ts';
import type { ExitNodeOptions } from './exit-node.ts';
import { interfaceName, moreAddresses, suffixNumber, tries, withTunnelSwitches } from './options.ts';
import { printError, tolerateClosedPipe } from './output.ts';
import type { UpgradeOptions } from './upgrade.ts';

const program = new Command('wirescale')
  .description('Upgrades the link between two Tailscale peers to a direct WireGuard tunnel.')
  .version(`wirescale ${version}`, '-v, --version')
  .showHelpAfterError('Add --help to see the usage.')
  .configureHelp({ showGlobalOptions: true })
  .exitOverride();

withTunnelSwitches(program.command('upgrade'))
  .description('make a tunnel to each peer')
  .argument('[peer...]', 'their names or tailnet addresses')
  .option('--all', 'every Linux peer that is online')
  .option('-i, --interface <name>', "name the interface (default: the peer's name)", interfaceName)
  .option('--suffix-number <n>', 'add this number to the name, and use it for %s', suffixNumber)
  .option('--remote-interface <name>', 'give up unless the peer names its end so', interfaceName)
  .option('--recover-tries <n>', 'try to mend a dead tunnel for n times 30 s; negative is for ever', tries)
  .option('--recreate-tries <n>', 'after that, try to make it again for n times 30 s', tries)
  .option('--persist', 'bring it back after any reboot or outage, until "down"')
  .option('--no-persist', 'do not, whatever the peer file says')
  .option('--json', 'print the outcome as JSON')
  .action(async (peers: string[], options: UpgradeOptions) => (await import('./upgrade.ts')).upgrade(peers, options));

program
  .command('down')
  .description('remove a tunnel, on both hosts')
  .argument('[interface]', "the tunnel's interface")
  .option('--all', 'remove every tunnel')
  .option('--suspend', 'let it come back if it is persistent, as at shutdown')
  .action(async (name: string | undefined, options: DownOptions) => (await import('./down.ts')).down(name, options));

program
  .command('recover')
  .description('find a new path for a tunnel now')
  .argument('<interface>', "the tunnel's interface")
  .action(async (name: string) => (await import('./recover.ts')).recover(name));

program
  .command('exit-node')
  .description('send all internet traffic through a tunnel')
  .argument('[interface]', "the tunnel's interface")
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
  .description('list the tunnels')
  .option('--json', 'print JSON, for programs')
  .action(async (options: { json?: boolean }) => (await import('./status.ts')).status(options));

program
  .command('check')
  .description('validate peer files and daemon.ini, without the daemon')
  .argument('[file...]', 'the files (default: all in /etc/wirescale)')
  .option('--json', 'print the settings and problems as JSON')
  .action(async (files: string[], options: { json?: boolean }) => (await import('./check.ts')).check(files, options));

program
  .command('allow')
  .description('let peers ask this host for a transparent tunnel')
  .argument('<who...>', "a peer's name, tag:NAME, user:LOGIN or *")
  .action(async (who: string[]) => (await import('./allow.ts')).allow(who));

program
  .command('disallow')
  .description('take that back, and end their tunnels')
  .argument('<who...>', 'as given to "allow"')
  .action(async (who: string[]) => (await import('./allow.ts')).disallow(who));

program
  .command('forget')
  .description('let a new node take over the name of an old peer')
  .argument('<name>', "the peer's name")
  .action(async (name: string) => (await import('./forget.ts')).forget(name));

const daemon = withTunnelSwitches(program.command('daemon'))
  .description('run or end the daemon; its tunnel options are the defaults for incoming requests')
  .option('--tailscale-socket <path>', "tailscaled's socket");

daemon
  .command('start')
  .description('run the daemon in the foreground')
  .action(async () => (await import('./daemon.ts')).start(daemon.opts<DaemonOptions>()));

daemon
  .command('stop')
  .description('end the daemon; tunnels stay up')
  .action(async () => (await import('./daemon.ts')).stop());

daemon
  .command('reload')
  .description('reread daemon.ini')
  .action(async () => (await import('./daemon.ts')).reload());

daemon
  .command('tidy')
  .description("after a daemon was killed: move transparent tunnels' traffic back to Tailscale")
  .action(async () => (await import('./daemon.ts')).tidy());

tolerateClosedPipe();
try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : EXIT_STATUS.usage;
  } else {
    const failure = toWirescaleError(error);
    printError(failure);
    process.exitCode = EXIT_STATUS[failure.code];
  }
}
