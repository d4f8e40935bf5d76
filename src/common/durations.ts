// Every pause, interval and time limit of the daemon, in milliseconds. `firstMs` and `longestMs` describe a Backoff.

const SECOND = 1000;
const MINUTE = 60 * SECOND;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;

/** The sleep of a loop that has nothing to do until something wakes it. */
export const UNTIL_WOKEN_MS = HOUR;

/** What WireGuard itself does, as its paper specifies. */
export const WIREGUARD = {
  /** It ignores a handshake that follows another within 20 ms. */
  betweenHandshakesMs: 25,
  /** It answers traffic within 10 s, and a sender that gets no answer starts handshakes at 15 and 20 s. */
  answersWithinMs: 25 * SECOND,
  sessionLifetimeMs: 180 * SECOND,
} as const;

export const HANDSHAKE = {
  /** WireGuard repeats a lost handshake after 5 s, so this allows it three tries. */
  timeoutMs: 12 * SECOND,
  /** Dropping the session resets WireGuard's 5 s timer, so the first two retries can come sooner. */
  earlyRetriesMs: [SECOND, 2 * SECOND],
  /** In a takeover, the peer may take much longer than this host did to stop its tailscaled. */
  takeoverTimeoutMs: 40 * SECOND,
} as const;

/** Reading a tunnel's counters, and judging its silence. */
export const LIVENESS = {
  busyPollMs: 250,
  idlePollMs: SECOND,
  /** Asking wireguard-go costs far more than reading a link's counters, so an idle one is asked less often. */
  idleUserspacePollMs: 1500,
  /** A wireguard-go that takes longer than this to answer counts as hung. */
  hungAfterMs: 2 * SECOND,
  /** `status` waits this long for a wireguard-go, and then shows its last reading. */
  statusWaitsMs: SECOND,
  /** After traffic, quick heartbeats are sent for longer than they are expected, since the hosts see it at different times. */
  expectQuickHeartbeatsMs: 3 * SECOND,
  sendQuickHeartbeatsMs: 5 * SECOND,
  busySilenceMs: 1500,
  /** An idle tunnel is silent after two of the peer's heartbeat intervals and this margin. */
  idleMarginMs: 5 * SECOND,
  /** A reading that is later than this shows that the daemon did not get to run. */
  lateMs: 250,
  /** If the wall clock gains this much on the monotonic clock, the machine has been suspended. */
  suspendGapMs: 3 * SECOND,
} as const;

export const RECOVERY = {
  /** One of recover-tries or recreate-tries is a period of this length, with any number of attempts in it. */
  tryMs: 30 * SECOND,
  retry: { firstMs: 500, longestMs: 15 * SECOND },
  /** Each attempt is a new TCP connection, and Tailscale carries a transparent tunnel's traffic meanwhile. */
  transparentRetry: { firstMs: 500, longestMs: MINUTE },
  /** How long a check may take to explain a silence before the path counts as dead. */
  busyGraceMs: SECOND,
  idleGraceMs: 4 * SECOND,
  /** After this host has moved, the tailnet may need this long to work again. */
  tailnetReturnsMs: 15 * SECOND,
  /** A failed check that is older than this is no reason to remove a tunnel on which the peer can be heard. */
  failedCheckCountsMs: 40 * SECOND,
  /** Moving a tunnel off a deprecated IPv6 address. */
  renumberRetry: { firstMs: 2 * SECOND, longestMs: MINUTE },
  /** A new link may need a moment to work. But two LANs may just have the same numbers, and then it never will. */
  lanRetry: { firstMs: 3 * SECOND, longestMs: HOUR, growth: 4 },
  /** How often a tunnel on a standby link asks whether a better one works, and how soon it follows a move that failed. */
  uplinkPollMs: 10 * SECOND,
  uplinkRetry: { firstMs: 5 * SECOND, longestMs: HOUR, growth: 4 },
  recreateRetry: { firstMs: SECOND, longestMs: 15 * SECOND },
  /** Telling a peer that was away that its tunnel has been taken down. */
  notifyRetry: { firstMs: SECOND, longestMs: 10 * MINUTE },
} as const;

/** The conversation in which both daemons send heartbeats, and say whether they heard the other's. */
export const PATH_CHECK = {
  /** Time for ten heartbeats, so that even 20% loss fails a check only once in ten million. */
  windowMs: 400,
  longestRoundTripMs: 5 * SECOND,
  heartbeatMs: 40,
  slowHeartbeatMs: 250,
  /** After a move onto the LAN, WireGuard's endpoint is read until it has stayed there. */
  lanSettling: { everyMs: 20, steadyForMs: 600, withinMs: 8 * SECOND },
} as const;

/** Reminders of a fault that lasts. */
export const REMINDERS = { firstMs: HOUR, longestMs: DAY, isExact: true } as const;

/** Proving a transparent tunnel, and returning to it after a fallback. */
export const FALLBACK = {
  /** The wait before a return doubles with each fallback, until the tunnel has carried traffic for `stableAfterMs`. */
  holdDown: { firstMs: 500, longestMs: MINUTE },
  stableAfterMs: MINUTE,
  /** Between proofs that fail. They cost the real traffic nothing. */
  retry: { firstMs: 500, longestMs: 5 * MINUTE },
  /** A proof that passes may not mean that the harm is over, so each return after harm waits longer. */
  afterHarm: { firstMs: 2 * SECOND, longestMs: HOUR, growth: 4 },
  harmForgottenMs: 10 * MINUTE,
  /** After harm that a proof does not show, only the real traffic can tell whether it is over. So that is risked rarely. */
  afterHiddenHarm: { firstMs: MINUTE, longestMs: 4 * HOUR, growth: 4, isExact: true },
  /** How long `upgrade` waits for a new tunnel to carry the traffic. */
  firstProofMs: 8 * SECOND,
} as const;

/** UDP probes through a tunnel, which the peer's daemon echoes. */
export const PROBES = {
  /** While a tunnel carries traffic. */
  busyMs: SECOND,
  /** While it is idle. This keeps NATs from forgetting the path, and halves each time that one has all the same. */
  idleMs: 5 * SECOND,
  /** After a probe that has had no echo. */
  retryMs: 250,
  /** A carrying tunnel may go this long without an echo, or half of it while it is idle. */
  unansweredMs: 2500,
  /** A proof's burst, and the train that follows it if the traffic to be carried is known. */
  burstMs: 160,
  trainMs: SECOND,
  /** The least that a proof waits for its last echo. */
  stragglersMs: 300,
  /** Between searches for the MTU of a configured tunnel that keeps losing packets. */
  mtuRetry: { firstMs: 4 * SECOND, longestMs: 5 * MINUTE },
  /** Between tries of packets above Tailscale's MTU, while some size has not got through. */
  largerRetry: { firstMs: 2 * SECOND, longestMs: HOUR, growth: 4 },
} as const;

/** Comparing the two ends' counters. */
export const COUNTERS = {
  everyMs: SECOND,
  /** After a loss, and during a trial. */
  quickMs: 500,
  /** A peer may have 32 configured tunnels, whose notices must stay within the limit on frames. */
  configuredMs: 2 * SECOND,
  /** A peer that has said that it has traffic is taken to have some for this long. */
  peerBusyMs: 3 * SECOND,
  /** TCP waits at least 200 ms before it sends a segment again. */
  retransmittedMs: 150,
  /** Slight loss is judged over this time, and `status` shows its figures. */
  recentMs: 10 * SECOND,
} as const;

/** Trials, in which the real traffic takes Tailscale for a few seconds. */
export const TRIALS = {
  /** If the counters have not come by then, Tailscale is too congested even to bring those. */
  longestLegMs: 10 * SECOND,
  /** Between trials for loss or delay that Tailscale did not win. */
  afterTie: { firstMs: 4 * SECOND, longestMs: 10 * MINUTE, growth: 3 },
  /** The loss that such a trial has excused counts again once there has been none for this long. */
  calmMs: 5 * SECOND,
  /** A tie may have been chance, so loss that goes on is excused only for so long. */
  excusedFor: { firstMs: 20 * SECOND, longestMs: HOUR, growth: 6 },
  /** The least for loss that a call can live with. */
  mildExcusedMs: 2 * MINUTE,
  /** Between trials of the rate that the tunnel has won. */
  afterWin: { firstMs: 20 * SECOND, longestMs: HOUR, growth: 4 },
} as const;

/** Test connections, which take the place of probes with an older peer or behind a firewall that stops those. */
export const TCP_TESTS = {
  /** Time for one lost packet each way. */
  timeoutMs: 2500,
  /** For the peer to hang up on getting the report. It does so in any case after `timeoutMs`. */
  hangUpMs: 2 * SECOND,
  /** A test is traffic too, and shows in the counters for this long. Only later traffic calls for another test. */
  showsForMs: 1400,
  /** A new tunnel is tested in quick succession, since the peer is still loading its own rules. */
  first: { everyMs: 100, forMs: 5 * SECOND },
} as const;

export const ACLS = {
  /** tailscaled announces no change of its packet filter, so the daemon polls it. */
  pollMs: 2 * SECOND,
  /** In a large tailnet each reading is megabytes, so it comes as rarely as still applies a revoked rule within 5 s. */
  largeTailnetPollMs: 4 * SECOND,
  /** A kernel that cannot splice is tried again this rarely, since each trial makes and removes a link. */
  retryKernelMs: MINUTE,
} as const;

/**
 * WireGuard starts a handshake when a session is 120 s old, repeats it every 5 s, and drops the session at 180 s. In
 * between, a host that holds two keys tries each in turn. The two ends use different times, so that they are sure to meet.
 */
export const KEY_RENEWAL = {
  initiator: { renewAfterMs: 12 * HOUR, switchAfterMs: 133 * SECOND, switchEveryMs: 11 * SECOND },
  responder: { renewAfterMs: 13 * HOUR, switchAfterMs: 150 * SECOND, switchEveryMs: 25 * SECOND },
  retry: { firstMs: 2 * SECOND, longestMs: 5 * MINUTE },
} as const;

export const REVOCATION = {
  /** Limits the work on a tailnet that changes all the time. */
  betweenReviewsMs: 1200,
  /** In case a notification from tailscaled is lost. It also keeps the timer for a distant key expiry from overflowing. */
  longestPauseMs: MINUTE,
} as const;

/** Calls between two daemons. docs/protocol.md lists the limits for users. */
export const CALLS = {
  /** From accepting a connection to its first message. */
  openingMs: 10 * SECOND,
  /** For a reply that waits neither for hooks nor for new links and routes. */
  replyMs: 20 * SECOND,
  /** For a whole conversation, hooks and queueing included. */
  conversationMs: 5 * MINUTE,
  /** Getting a connection to the peer of a tunnel, whichever host may call. */
  connectMs: 5 * SECOND,
  /** `down` waits no longer than this for a peer that does not answer. */
  connectToRemoveMs: 2500,
  /** TCP backs off to 3 and 7 s, so a fresh call finds a tailnet that has just come back sooner. */
  redialMs: 700,
  askForCallbackAfterMs: 200,
  controlRedial: { firstMs: 500, longestMs: 30 * SECOND },
  /** A tunnel's initiator is known to be able to call, so the responder lets it dial the control connection first. */
  responderWaitsMs: 5 * SECOND,
  /** Before offering again, after two offers have crossed. */
  afterCrossingMs: 50,
  /** The initiator repeats its first packet this often, until the responder has seen the handshake complete. */
  confirmHandshakeMs: 250,
  /** After the PostUp hooks, a ping shows whether they have cut the tailnet. */
  pongAfterHooksMs: 3 * SECOND,
} as const;

/** How long Tailscale gets to find a direct path for a takeover. */
export const TAILSCALE_GOES_DIRECT = {
  /** When the answer only decides which advice an error gives. */
  forAdviceMs: 600,
  forDecisionMs: 5 * SECOND,
  /** The Python original waits this long too. */
  afterRestartMs: 30 * SECOND,
} as const;

/** A peer that is paused, or holds its tunnel down, does not say when it resumes. So it is asked this often. */
export const ASK_HOLDING_PEER_MS = MINUTE;

/** A pause ends by the wall clock, which runs on while the machine is suspended and its timers do not. */
export const PAUSE_POLL_MS = MINUTE;

export const HISTORY = {
  lookMs: MINUTE,
  /** A peer's record is written hourly if it has news, and daily in any case. */
  looksPerSave: 60,
  looksPerFullSave: 24 * 60,
  /** Only a listing of all peers has tailscaled's counters. Without traffic, it only shows who is online. */
  listing: { leastMs: SECOND, perNodeMs: 20, longestMs: 15 * MINUTE, withinMs: 2 * SECOND },
  closeWithinMs: 5 * SECOND,
} as const;

/** Asking one peer, for `wirescale peers`. */
export const SURVEY = { callMs: 4 * SECOND, pingMs: 2 * SECOND, betweenPingsMs: 300 } as const;

export const PING = { everyMs: SECOND, timeoutMs: 2 * SECOND } as const;

export const AUTO = {
  /** A peer without the daemon is soon asked only a few times a day. */
  retry: { firstMs: 4 * SECOND, longestMs: 6 * HOUR, growth: 4 },
  /** Listing peers costs in proportion to their number, and so does the pause between listings. */
  listing: { leastMs: SECOND, perNodeMs: 10, longestMs: 5 * MINUTE },
} as const;

export const ON_DEMAND = {
  pollMs: SECOND,
  /** While it is not yet known whether new traffic is sustained. */
  quickPollMs: 750,
  /** While Tailscale carries only flows that have been reported already, and no more than before. */
  steadyPollMs: 3 * SECOND,
  /** A reading takes time for each counter, so a host that talks to thousands of addresses reads less often. */
  pollPerCounterMs: 3,
  /** How often the paths to a busy peer are looked at, to see whether they have changed. */
  lookMs: 10 * SECOND,
  pingTimeoutMs: SECOND,
  /** Attempts on a peer that keeps failing. */
  retry: { firstMs: MINUTE, longestMs: 6 * HOUR, growth: 4 },
  /** Whatever the paths do, a failure or a verdict stands this long, which keeps the traffic from flapping. */
  holdDown: { firstMs: 20 * SECOND, longestMs: HOUR, isExact: true },
  /** If the paths stay as they are, a verdict stands this long. */
  verdictLasts: { firstMs: HOUR, longestMs: DAY, isExact: true },
  /** After this long without a verdict, both of those start again from their first value. */
  calmAfterMs: DAY,
  /** Any user can ask for `status`, so the tailnet's list of peers is shared for a moment, and not waited for long. */
  listing: { lastsMs: 2 * SECOND, withinMs: 2 * SECOND },
} as const;

export const MEASURING = {
  /** TCP tries at 0, 1, 3 and 7 s. */
  connectMs: 8 * SECOND,
  /** The sender of load goes on for a little, since the receiver began later. */
  overrunMs: 300,
  /** Lets the routers' queues empty after a run. */
  drainMs: 100,
  /** The follower keeps a stream open after a run, since the leader may still be counting. */
  lingerMs: 2 * SECOND,
  /** The peer may be in another measurement, or its end may not have been proved yet. */
  whileBusy: { everyMs: SECOND, forMs: 20 * SECOND },
  /** A benchmark removes its own tunnel. If its daemon has died, the peer does so after this long. */
  longestBenchMs: 15 * MINUTE,
  /** Reading who owns which address costs in proportion to the tailnet's size, so a large one is read less often. */
  ownersLast: { leastMs: SECOND, perNodeMs: 60 },
} as const;

/** How long `status` lists a tunnel that has ended. */
export const ENDED_SHOWN_MS = DAY;

export const HOST_WATCH = {
  /** These two let a firewall reload finish, and bound the cost of a host that never stops changing. */
  beforeMs: 50,
  afterMs: 400,
  longestPauseMs: 5 * MINUTE,
} as const;

/** How long a wireguard-go gets to answer a request, and to exit once its link has gone. */
export const USERSPACE = { requestMs: 10 * SECOND, exitMs: 2 * SECOND } as const;

/** The first rules depend on this node's addresses, but the daemon's start must not wait long for a hung tailscaled. */
export const FIRST_STATUS_MS = 2 * SECOND;
/** How long `doctor` waits for the router to map a port. */
export const DOCTOR_MAPPING_WAIT_MS = 1500;
export const METRICS_TIMEOUT_MS = 10 * SECOND;

/** Finding a direct path. */
export const PUNCH = {
  roundMs: 1300,
  /** A round is longer by twice the round trip over the tailnet, up to this much. */
  longestRoundTripMs: 3 * SECOND,
  /** Each round but the first waits this long for the router to map a port. */
  mappingWaitMs: SECOND,
  mtuProbesMs: 300,
  /** The times at which each target is pinged, from when it was added. This also bounds what a peer can make us send. */
  pingAtMs: [0, 25, 75, 150, 300, 500, 750, 1000],
  /** Random ports are tried 500 a second, once the ordinary targets have had their chance. */
  sweep: { afterMs: 75, everyMs: 20, batch: 10 },
  /**
   * After one path has answered, how long to wait for a better kind. Most LAN addresses that peers offer are not on our
   * LAN, so that wait is short. Any other kind is likely to work, so its wait allows for a lost ping or a busy peer.
   */
  betterPathMs: { lan: 30, other: 200 },
  /** Keeps a path open until WireGuard takes it over. */
  keepaliveMs: 5 * SECOND,
} as const;

/** Keeping punches from filling the router's table of flows. */
export const FLOW_BUDGET = {
  /** Routers forget an unanswered UDP flow after this long. */
  rememberedMs: 30 * SECOND,
  recheckMs: 250,
  longestWaitMs: 10 * SECOND,
} as const;

export const STUN = {
  lookupMs: 2 * SECOND,
  sendAtMs: [0, 100, 250, 500, 900],
  giveUpMs: 1500,
  /** The second answer only tells what kind of NAT this is, which is not worth a long wait. */
  secondAnswerMs: 120,
} as const;

export const PORT_MAPPING = {
  lifetimeMs: HOUR,
  soonestRenewalMs: 5 * SECOND,
  /** How long each protocol gets before the next is tried too. */
  headStartMs: 200,
  retryMs: MINUTE,
  /** A gateway that has answered nothing is not asked again for this long. */
  silentGatewayPauseMs: MINUTE,
  resendAtMs: [150, 400],
  giveUpMs: 900,
  httpTimeoutMs: 2 * SECOND,
} as const;

/** Taking over tailscaled's port. */
export const TAKEOVER = {
  /** An idle peer answers through DERP at first, so it may take several pings to see the direct path. */
  ping: { timeoutMs: SECOND, pauseMs: 200 },
  /** Time for our last message to leave through tailscaled before it stops. */
  flushMs: 500,
  /** systemd starts tailscaled again after this long, even if the daemon has died. */
  longestPauseMs: 20 * SECOND,
  /** After a takeover has failed, the same peer gets no other for this long, since each one cuts the tailnet. */
  restAfterFailureMs: 2 * MINUTE,
} as const;

/** The connections that carry calls between daemons, and commands to the daemon. */
export const CONNECTIONS = {
  /** TCP tries at 0, 1, 3 and 7 s, and a cold tailnet path can lose the first few. */
  dialMs: 8 * SECOND,
  /** "Offline" only means out of touch with the control server, so such a peer still gets a short try. */
  dialOfflineMs: 3500,
  /** Any user of the peer could listen on the fallback port, so the privileged port gets a head start. */
  fallbackPortAfterMs: SECOND,
  pingEveryMs: 4 * SECOND,
  /** How long the peer gets to close its end. */
  lingerMs: 2 * SECOND,
  /** Between attempts to listen on a tailnet address. */
  rebindMs: 500,
  /** From accepting a command's connection to its request. */
  localRequestMs: 10 * SECOND,
} as const;

/** Talking to tailscaled. */
export const LOCAL_API = {
  timeoutMs: 10 * SECOND,
  reconnectMs: 500,
  betweenRefreshesMs: 500,
} as const;

/** Programs, systemd and the kernel. */
export const HOST = {
  programMs: 20 * SECOND,
  /** systemd gives a service 90 s to start or stop. */
  systemdJobMs: 2 * MINUTE,
  /** Before telling systemd again, when its queue was full. */
  renotifyMs: 100,
  /** iptables-legacy sends no notifications, so it has to be polled. */
  legacyIptablesPollMs: 1200,
  reopenNotificationsMs: SECOND,
} as const;

export const FILE_LOCK = {
  retryMs: 25,
  /** After this long, the user is told what the wait is for. */
  longWaitMs: 2 * SECOND,
} as const;

/** Conversations with the Python original. */
export const ORIGINAL = {
  connectMs: 5 * SECOND,
  pingMs: 7 * SECOND,
} as const;

export const BENCH = {
  echoEveryMs: 100,
  /** How long iperf3 may outlast its run before it is killed. */
  iperf3GraceMs: 15 * SECOND,
} as const;

export const DOCTOR = {
  keyExpiryWarningMs: 7 * DAY,
} as const;
