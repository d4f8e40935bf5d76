import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';
import { createInterface } from 'node:readline';
import { until } from './until.ts';

/** A command in a machine. */
export class Job {
  stdout = '';
  stderr = '';
  /** Both streams, in the order that they came. */
  output = '';
  code: number | undefined;
  readonly ended: Promise<Job>;
  finish: (code: number) => void;

  constructor(readonly signal: (name: keyof typeof constants.signals) => void) {
    this.ended = new Promise((resolve) => {
      this.finish = (code) => {
        this.code = code;
        resolve(this);
      };
    });
  }

  /** Waits until it has printed that, anywhere after the first `from` characters. */
  async says(pattern: RegExp | string, { from = 0, seconds = 30 } = {}) {
    const found = () => this.output.slice(from).search(pattern) >= 0;
    await until(`output matching ${pattern}`, () => found() || this.code !== undefined, seconds);
    if (!found()) throw new Error(`It ended with ${this.code} before saying ${pattern}:\n${this.output}`);
  }

  stop(name: keyof typeof constants.signals = 'SIGTERM') {
    this.signal(name);
    return this.ended;
  }
}

/** A set of namespaces or a VM, driven through the lab's agent on the streams of its process. */
export class Machine {
  /** Every command and all output, for when a scenario fails. */
  private readonly transcript: string[] = [];
  private readonly jobs = new Map<number, Job>();
  private lastId = 0;
  private lastTag = '';
  private boots = 0;

  constructor(
    readonly name: string,
    readonly process: ChildProcess,
  ) {
    createInterface(process.stdout).on('line', (line) => this.receive(line));
    process.stderr.on('data', (data) => this.note('machine', String(data)));
    process.stdin.on('error', () => undefined);
    process.on('exit', () => this.abandonJobs());
  }

  async booted(count = this.boots + 1) {
    await until(`${this.name} to boot`, () => this.boots >= count || this.isOff, 180);
    if (this.isOff) throw new Error(`${this.name} did not boot:\n${this.log}`);
  }

  start(script: string, stdin: string | Buffer = ''): Job {
    const ID = ++this.lastId;
    const job = new Job((name) => this.send({ ID, Signal: constants.signals[name] }));
    this.jobs.set(ID, job);
    this.note(`${ID} $`, script);
    this.send({ ID, Argv: ['bash', '-eo', 'pipefail', '-c', script], Stdin: Buffer.from(stdin).toString('base64') });
    if (this.isOff) this.abandonJobs();
    return job;
  }

  /** Runs a script to its end, whatever its status. */
  run(script: string, stdin?: string | Buffer) {
    return this.start(script, stdin).ended;
  }

  /** Runs a script that must succeed, and gives its output. */
  async sh(script: string, stdin?: string | Buffer) {
    const { code, stdout, output } = await this.run(script, stdin);
    if (code !== 0) throw new Error(`On ${this.name}, "${script}" ended with ${code}:\n${output}`);
    return stdout.trim();
  }

  async succeeds(script: string) {
    return (await this.run(script)).code === 0;
  }

  async write(path: string, content: string | Buffer, mode = '600') {
    await this.sh(`install -D -m ${mode} /dev/stdin '${path}'`, content);
  }

  nft(script: string) {
    return this.sh('nft -f -', script);
  }

  async destroy() {
    if (this.isOff) return;
    this.process.kill('SIGKILL');
    await once(this.process, 'exit');
  }

  get log() {
    return this.transcript.map((entry) => `${entry.trimEnd().replaceAll('\0', '')}\n`).join('');
  }

  private get isOff() {
    return this.process.exitCode !== null || this.process.signalCode !== null;
  }

  private send(request: object) {
    this.process.stdin.write(`${JSON.stringify(request)}\n`);
  }

  private receive(line: string) {
    // A VM that loses power stops in the middle of a line.
    const { id, kind, data, code } = JSON.parse(line.slice(line.lastIndexOf('{')));
    if (kind === 'ready') {
      this.abandonJobs();
      this.boots++;
      return;
    }
    const job = this.jobs.get(id);
    if (!job) return;
    if (kind === 'exit') {
      if (code !== 0) this.note(`${id} exit`, String(code));
      this.jobs.delete(id);
      return job.finish(code);
    }
    const text = Buffer.from(data, 'base64').toString();
    job[kind] += text;
    job.output += text;
    this.note(`${id} >`, text);
  }

  private abandonJobs() {
    for (const job of this.jobs.values()) job.finish(255);
    this.jobs.clear();
  }

  private note(tag: string, text: string) {
    const last = this.transcript.length - 1;
    // Programs write a line in pieces.
    const continues = tag === this.lastTag && !this.transcript[last].endsWith('\n');
    if (continues) this.transcript[last] += text;
    else this.transcript.push(`${new Date().toISOString().slice(11, 23)} ${tag} ${text}`);
    this.lastTag = tag;
  }
}
