package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"tailscale.com/tailcfg"
	"tailscale.com/tstest/integration/testcontrol"
	"tailscale.com/types/key"
	"tailscale.com/util/must"
)

// An override is what a test has done to a node, as the tailnet's administrator.
type override struct {
	Name      string
	Address   netip.Prefix         // replaces the node's IPv4 address
	Routes    []netip.Prefix       // approved subnet routes
	Filter    []tailcfg.FilterRule // what the node lets in; nil is everything
	Tags      []string
	Caps      []tailcfg.NodeCapability
	Attrs     tailcfg.NodeCapMap // node attributes that have values
	NoEcho    bool               // its own map lacks the services that it has reported, as Headscale's can
	Jailed    bool
	Unsigned  bool       // as tailnet lock leaves a node that nobody has signed
	KnownAs   netip.Addr // the IPv4 address under which its peers see it
	Crowd     int // made-up peers in this node's map, of which one changes every 100 ms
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
	keys      map[tailcfg.NodeID]key.NodePublic // testcontrol keeps a node's old keys too
	changed   chan struct{}                     // closed and replaced at every change
}

func newTailnet(server *testcontrol.Server) *tailnet {
	return &tailnet{
		server:    server,
		overrides: map[tailcfg.StableNodeID]override{},
		streams:   map[tailcfg.NodeID]int{},
		keys:      map[tailcfg.NodeID]key.NodePublic{},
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
		// Through JSON, since decoding into a copy would reuse its slices and keep their old fields.
		fields := map[string]json.RawMessage{}
		json.Unmarshal(must.Get(json.Marshal(t.overrides[id])), &fields)
		var merged override
		err := json.NewDecoder(r.Body).Decode(&fields)
		if err := errors.Join(err, json.Unmarshal(must.Get(json.Marshal(fields)), &merged)); err != nil {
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
	t.change(func() {
		t.streams[node.ID]++
		t.keys[node.ID] = req.NodeKey
	})
	defer t.change(func() { t.streams[node.ID]-- })
	var last []byte
	for {
		netmap, crowd, changed := t.netmap(req)
		if netmap == nil {
			return
		}
		filters := map[string][]tailcfg.FilterRule{"base": netmap.PacketFilter}
		netmap.PacketFilter = nil
		if rest := must.Get(json.Marshal([]any{netmap, crowd})); bytes.Equal(rest, last) {
			// tailscaled tells nobody of such an update, which makes it the case to test.
			netmap = &tailcfg.MapResponse{}
		} else {
			last = rest
			netmap.ControlTime = new(time.Now())
			netmap.Peers = append(netmap.Peers, madeUpPeers(crowd)...)
		}
		netmap.PacketFilters = filters
		if w.SendMapMessage(netmap) != nil || !idle(ctx, w, crowd, changed) {
			return
		}
	}
}

// idle keeps the stream alive until the next change. It returns false if the stream ends first.
func idle(ctx context.Context, w testcontrol.MapStreamWriter, crowd int, changed <-chan struct{}) bool {
	for {
		pause, news := 50*time.Second, &tailcfg.MapResponse{KeepAlive: true}
		if crowd > 0 {
			pause, news = 100*time.Millisecond, churn(crowd)
		}
		select {
		case <-ctx.Done():
			return false
		case <-changed:
			return true
		case <-time.After(pause):
			if w.SendMapMessage(news) != nil {
				return false
			}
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

func (t *tailnet) netmap(req *tailcfg.MapRequest) (_ *tailcfg.MapResponse, crowd int, changed <-chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	netmap, err := t.server.MapResponse(req)
	if err != nil || netmap == nil {
		return nil, 0, nil
	}
	netmap.ControlTime = nil
	if filter := t.overrides[netmap.Node.StableID].Filter; filter != nil {
		netmap.PacketFilter = filter
	}
	t.applyOverride(netmap.Node)
	if t.overrides[netmap.Node.StableID].NoEcho {
		hostinfo := netmap.Node.Hostinfo.AsStruct()
		hostinfo.Services = nil
		netmap.Node.Hostinfo = hostinfo.View()
	}
	netmap.Peers = slices.DeleteFunc(netmap.Peers, func(peer *tailcfg.Node) bool {
		if current, ok := t.keys[peer.ID]; ok && current != peer.Key || peer.ID == netmap.Node.ID {
			return true
		}
		// In a large lab the leaves need see only the hub, which spares every machine most of the work.
		if strings.HasPrefix(peer.Name, "leaf") && strings.HasPrefix(netmap.Node.Name, "leaf") {
			return true
		}
		t.applyOverride(peer)
		peer.IsJailed = t.overrides[peer.StableID].Jailed
		peer.UnsignedPeerAPIOnly = t.overrides[peer.StableID].Unsigned
		if own := t.overrides[netmap.Node.StableID].KnownAs; own.IsValid() {
			peer.SelfNodeV4MasqAddrForThisPeer = &own
		}
		if theirs := t.overrides[peer.StableID].KnownAs; theirs.IsValid() {
			peer.Addresses = []netip.Prefix{netip.PrefixFrom(theirs, 32), peer.Addresses[1]}
			peer.AllowedIPs = peer.Addresses
		}
		deleted := t.overrides[peer.StableID].Deleted
		if deleted {
			// An empty list of peers would mean "no change".
			netmap.PeersRemoved = append(netmap.PeersRemoved, peer.ID)
		}
		return deleted
	})
	return netmap, t.overrides[netmap.Node.StableID].Crowd, t.changed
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
	if node.HomeDERP != 0 {
		// For old clients.
		node.LegacyDERPString = fmt.Sprintf("%s:%d", tailcfg.DerpMagicIP, node.HomeDERP)
	}
	node.Tags = o.Tags
	node.CapMap = tailcfg.NodeCapMap{tailcfg.CapabilitySSH: nil, tailcfg.CapabilityFileSharing: nil}
	for _, capability := range o.Caps {
		node.CapMap[capability] = nil
	}
	maps.Copy(node.CapMap, o.Attrs)
	node.Capabilities = nil
	node.PrimaryRoutes = o.Routes
	node.KeyExpiry, node.Expired = o.KeyExpiry, o.Expired
	node.Online = new(t.streams[node.ID] > 0)
}
