package main

import (
	"fmt"
	"math/rand/v2"
	"net/netip"

	"tailscale.com/tailcfg"
	"tailscale.com/types/key"
)

// Made-up peers have IDs and addresses well clear of the real ones.
const firstMadeUpID = 1 << 16

func madeUpPeers(count int) (peers []*tailcfg.Node) {
	for i := range count {
		addresses := []netip.Prefix{netip.MustParsePrefix(fmt.Sprintf("100.65.%d.%d/32", i>>8, i&255))}
		peers = append(peers, &tailcfg.Node{
			ID: tailcfg.NodeID(firstMadeUpID + i), StableID: tailcfg.StableNodeID(fmt.Sprint("crowd", i)),
			Name: fmt.Sprintf("crowd%d.lab.example.", i), Hostinfo: (&tailcfg.Hostinfo{OS: "linux"}).View(),
			Key: key.NewNode().Public(), DiscoKey: key.NewDisco().Public(), HomeDERP: 1,
			Addresses: addresses, AllowedIPs: addresses, MachineAuthorized: true,
		})
	}
	return peers
}

// churn takes one made-up peer offline, or brings it back.
func churn(count int) *tailcfg.MapResponse {
	id := tailcfg.NodeID(firstMadeUpID + rand.IntN(count))
	return &tailcfg.MapResponse{OnlineChange: map[tailcfg.NodeID]bool{id: rand.IntN(2) == 0}}
}
