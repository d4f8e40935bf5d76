import { createServer, type Server } from 'node:http';
import { METRICS_TIMEOUT_MS } from '../common/durations.ts';
import { type Log, orLog } from '../common/report.ts';
import { createListeners, type Listeners } from './listeners.ts';

const MAX_CONNECTIONS = 16;

/** A port that is taken is only logged, since the tunnels matter more than their metrics. */
export function createMetricsServer(port: number, collect: () => Promise<string>, log: Log): Listeners {
  function create(): Server {
    const server = createServer((request, response) => {
      if (request.method !== 'GET' || request.url?.split('?')[0] !== '/metrics')
        return void response.writeHead(404).end();
      collect().then(
        (text) => response.writeHead(200, { 'content-type': 'text/plain; version=0.0.4' }).end(text),
        (error: unknown) => {
          orLog(log, 'collect the metrics')(error);
          response.writeHead(500).end();
        },
      );
    });
    server.maxConnections = MAX_CONNECTIONS;
    return server.setTimeout(METRICS_TIMEOUT_MS);
  }
  return createListeners(port, 'for Prometheus', create, log);
}
