import { writeSync } from 'node:fs';
import type { Log } from '../common/report.ts';
import { printable } from '../common/text.ts';

const STDERR = 2;
const LINES_KEPT = 50;

/** Syslog's number for each level, which the journal takes from a `<N>` at the start of a line. */
const SYSLOG_PRIORITY = { debug: 7, info: 6, warn: 4, error: 3 } as const;
type Level = keyof typeof SYSLOG_PRIORITY;

interface Entry {
  readonly level: Level;
  readonly time: number;
  readonly request?: string;
  readonly msg: string;
}

export interface Logger extends Log {
  /** The last lines that were logged. Bug reports use them, since the host may have no journal. */
  recentLines(): readonly string[];
}

export function createLogger(lowest: Level, toJournal: boolean): Logger {
  const recent: Entry[] = [];

  function write(entry: Entry): void {
    if (SYSLOG_PRIORITY[entry.level] > SYSLOG_PRIORITY[lowest]) return;
    if (recent.push(entry) > LINES_KEPT) recent.shift();
    try {
      writeSync(STDERR, formatEntry(entry, toJournal));
    } catch {
      // A closed terminal or a full disk must not stop the daemon.
    }
  }

  function logFor({ request }: { request?: string }): Log {
    const at =
      (level: Level) =>
      (msg: string): void =>
        write({ level, time: Date.now(), request, msg });
    return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error'), child: logFor };
  }

  return { ...logFor({}), recentLines: () => recent.map((entry) => formatEntry(entry, false).trimEnd()) };
}

export function formatEntry({ level, time, request, msg }: Entry, toJournal: boolean): string {
  // The journal adds the time itself.
  const prefix = toJournal ? `<${SYSLOG_PRIORITY[level]}>` : `${new Date(time).toISOString()} ${level.padEnd(5)} `;
  return `${prefix}${request ? `${request} - ` : ''}${printable(msg, 2000)}\n`;
}
