package main

import (
	"context"
	"encoding/json"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"tailscale.com/tailcfg"
	"tailscale.com/tstest/integration/testcontrol"
)

// An override is what a test has done to a node, as the tailnet's administrator.
type override struct {
	Name      string
	Address   netip.Prefix         // replaces the node's IPv4 address
	Routes    []netip.Prefix       // approved subnet routes
	Filter    []tailcfg.FilterRule // what the node lets in; nil is everything
	KeyExpiry time.Time
	Expired   bool
	Deleted   bool
}

// A tailnet owns the map streams, because testcontrol cannot delete a node,
// set a packet filter or tell which nodes are online.
type tailnet struct {
	server *testcontrol.Server

	mu        sync.Mutex
	overrides map[tailcfg.StableNodeID]override
	streams   map[tailcfg.NodeID]int
	changed   chan struct{} // closed and replaced at every change
}

func newTailnet(server *testcontrol.Server) *tailnet {
	return &tailnet{
		server:    server,
		overrides: map[tailcfg.StableNodeID]override{},
		streams:   map[tailcfg.NodeID]int{},
		changed:   make(chan struct{}),
	}
}

func (t *tailnet) change(edit func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	edit()
	close(t.changed)
	t.changed = make(chan struct{})
}

// serveAdmin merges the JSON body into the override of the node whose stable ID is the path.
func (t *tailnet) serveAdmin(w http.ResponseWriter, r *http.Request) {
	id := tailcfg.StableNodeID(strings.TrimPrefix(r.URL.Path, "/"))
	t.change(func() {
		merged := t.overrides[id]
		if err := json.NewDecoder(r.Body).Decode(&merged); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		t.overrides[id] = merged
	})
}

func (t *tailnet) serveMap(ctx context.Context, w testcontrol.MapStreamWriter, req *tailcfg.MapRequest) {
	node := t.server.Node(req.NodeKey)
	if node == nil {
		return
	}
	if !req.Stream {
		t.change(func() { t.recordReport(req) })
		return
	}
	t.change(func() { t.streams[node.ID]++ })
	defer t.change(func() { t.streams[node.ID]-- })
	for {
		netmap, changed := t.netmap(req)
		if netmap == nil || w.SendMapMessage(netmap) != nil {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-time.After(50 * time.Second): // tailscaled hangs up on a silent stream
		}
	}
}

func (t *tailnet) recordReport(req *tailcfg.MapRequest) {
	node := t.server.Node(req.NodeKey)
	node.Endpoints, node.DiscoKey, node.Hostinfo = req.Endpoints, req.DiscoKey, req.Hostinfo.View()
	if info := req.Hostinfo.NetInfo; info != nil && info.PreferredDERP != 0 {
		node.HomeDERP = info.PreferredDERP
	}
	t.server.UpdateNode(node)
}

func (t *tailnet) netmap(req *tailcfg.MapRequest) (*tailcfg.MapResponse, <-chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	netmap, err := t.server.MapResponse(req)
	if err != nil || netmap == nil {
		return nil, nil
	}
	netmap.ControlTime = new(time.Now())
	if filter := t.overrides[netmap.Node.StableID].Filter; filter != nil {
		netmap.PacketFilter = filter
	}
	t.applyOverride(netmap.Node)
	netmap.Peers = slices.DeleteFunc(netmap.Peers, func(peer *tailcfg.Node) bool {
		t.applyOverride(peer)
		deleted := t.overrides[peer.StableID].Deleted
		if deleted {
			// An empty list of peers would mean "no change".
			netmap.PeersRemoved = append(netmap.PeersRemoved, peer.ID)
		}
		return deleted
	})
	return netmap, t.changed
}

func (t *tailnet) applyOverride(node *tailcfg.Node) {
	o := t.overrides[node.StableID]
	if o.Name != "" {
		node.Name = o.Name
	}
	if o.Address.IsValid() {
		node.Addresses = []netip.Prefix{o.Address, node.Addresses[1]}
	}
	node.AllowedIPs = slices.Concat(node.Addresses, o.Routes)
	node.PrimaryRoutes = o.Routes
	node.KeyExpiry, node.Expired = o.KeyExpiry, o.Expired
	node.Online = new(t.streams[node.ID] > 0)
}
