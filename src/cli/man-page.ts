import type { Command } from 'commander';
import { CONFIG_DIR, DAEMON_INI, RUN_DIR, STATE_DIR } from '../common/paths.ts';
import { EXAMPLES } from './examples.ts';

const FILES = {
  [`${CONFIG_DIR}/<peer>.conf`]: "a configured tunnel, in wg-quick's format",
  [DAEMON_INI]: "the daemon's settings, and who may have a transparent tunnel",
  [`${RUN_DIR}/<interface>.conf`]: 'what a running tunnel was made from',
  [STATE_DIR]: 'pinned names and persistent tunnels',
};
const EXIT_STATUSES = {
  0: 'success',
  1: 'any other failure',
  2: "wrong usage, or another link holds the interface's name",
  3: 'the peer has neither a file for this host nor allowed it',
  4: 'the peer is unreachable, or there is no direct path',
  5: 'the tunnel had already recovered',
};

/** Made from the command line's own grammar, so that it cannot fall behind. */
export function manPage(program: Command): string {
  return [
    `.TH WIRESCALE 8 "" "${program.version()}" "System Administration"`,
    '.SH NAME\nwirescale \\- direct kernel WireGuard tunnels between Tailscale peers',
    '.SH SYNOPSIS\n.B wirescale\n.I command\n.RI [ options ]',
    `.SH DESCRIPTION\n${roff(program.description())}`,
    ".PP\nA transparent tunnel carries the two nodes' tailnet addresses, under the tailnet's ACLs.",
    'A configured tunnel has addresses of its own, from a file on each host, and the ACLs do not apply inside it.',
    '.SH COMMANDS',
    ...describeCommands(program),
    '.SH FILES',
    ...list(FILES),
    '.SH EXIT STATUS',
    ...list(EXIT_STATUSES),
    '.SH SEE ALSO\n.BR wg (8),\n.BR tailscale (1)\n',
  ].join('\n');
}

function describeCommands(parent: Command, path = ''): string[] {
  const help = parent.createHelp();
  const commands = help.visibleCommands(parent).filter((command) => command.name() !== 'help');
  return commands.flatMap((command) => [
    `.SS "${roff(`${path}${command.name()} ${command.usage()}`)}"\n${roff(command.description())}`,
    ...command.options.filter(({ hidden }) => !hidden).map(({ flags, description }) => item(flags, description)),
    ...Object.entries(EXAMPLES[command.name()] ?? {}).map(([words, meaning]) => item(`wirescale ${words}`, meaning)),
    ...describeCommands(command, `${command.name()} `),
  ]);
}

function list(entries: Readonly<Record<string, string>>): string[] {
  return Object.entries(entries).map(([term, meaning]) => item(term, meaning));
}

function item(term: string, meaning: string): string {
  return `.TP\n\\fB${roff(term)}\\fR\n${roff(meaning)}`;
}

function roff(text: string): string {
  return text.replaceAll('\\', '\\e').replaceAll('-', '\\-').replaceAll("'", '\\(aq').replace(/^\./, '\\&.');
}
