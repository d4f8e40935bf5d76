import type { Command } from 'commander';
import { query } from './client.ts';
import { print } from './output.ts';
import { listPeers } from './without-daemon.ts';

const TAKES_A_PEER = [
  'upgrade',
  'doctor',
  'bench',
  'enable',
  'allow',
  'disallow',
  'forget',
  'pause',
  'resume',
  'peers',
  'history',
  'ping',
];
const TAKES_A_TUNNEL = ['down', 'recover', 'exit-node', 'status'];

/** For the shells' completion scripts: prints what the last of the words so far could become. */
export async function complete(program: Command, words: readonly string[]): Promise<void> {
  const current = words.at(-1) ?? '';
  let command = program;
  for (const word of words.slice(0, -1)) {
    command = command.commands.find((child) => [child.name(), ...child.aliases()].includes(word)) ?? command;
  }
  // An error message would garble the command that the user is typing.
  const choices = await choicesFor(command, current.startsWith('-')).catch(() => []);
  for (const choice of choices) if (choice.startsWith(current)) print(choice);
}

async function choicesFor(command: Command, wantsOption: boolean): Promise<string[]> {
  const help = command.createHelp();
  if (wantsOption)
    return [...help.visibleOptions(command), ...help.visibleGlobalOptions(command)].flatMap(({ long }) => long ?? []);
  if (TAKES_A_TUNNEL.includes(command.name())) {
    const { tunnels, ended } = (await query({ command: 'status' })).result;
    return [...tunnels, ...ended.filter(({ returning }) => returning)].map((tunnel) => tunnel.interface);
  }
  if (!TAKES_A_PEER.includes(command.name())) return help.visibleCommands(command).map((child) => child.name());
  return (await listPeers())?.map(({ name }) => name) ?? [];
}
