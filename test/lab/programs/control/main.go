// Control is the lab's tailnet: a coordination server, and a DERP and a STUN server on each address.
//
// Usage: control ADMIN_SOCKET ADDRESS...
package main

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"

	"tailscale.com/derp/derpserver"
	"tailscale.com/net/stunserver"
	"tailscale.com/tailcfg"
	"tailscale.com/tstest/integration/testcontrol"
	"tailscale.com/types/key"
	"tailscale.com/util/must"
)

const derpPort = 8443

func serveRegion(id int, address string) *tailcfg.DERPRegion {
	relay := httptest.NewUnstartedServer(derpserver.Handler(derpserver.New(key.NewNode(), log.Printf)))
	relay.Listener = must.Get(net.Listen("tcp", fmt.Sprintf("%s:%d", address, derpPort)))
	relay.StartTLS()

	stun := stunserver.New(context.Background())
	must.Do(stun.Listen(address + ":3478"))
	go stun.Serve()

	code := fmt.Sprintf("lab%d", id)
	return &tailcfg.DERPRegion{RegionID: id, RegionCode: code, Nodes: []*tailcfg.DERPNode{{
		Name: code, RegionID: id, HostName: address, IPv4: address, IPv6: "none",
		DERPPort: derpPort, InsecureForTests: true,
	}}}
}

func main() {
	adminSocket, addresses := os.Args[1], os.Args[2:]
	regions := map[int]*tailcfg.DERPRegion{}
	for i, address := range addresses {
		regions[i+1] = serveRegion(i+1, address)
	}
	server := &testcontrol.Server{
		DERPMap:          &tailcfg.DERPMap{Regions: regions},
		DNSConfig:        &tailcfg.DNSConfig{Proxied: true},
		MagicDNSDomain:   "lab.example",
		ExplicitBaseURL:  "http://" + addresses[0] + ":8080",
		AllNodesSameUser: true,
	}
	tailnet := newTailnet(server)
	server.AltMapStream = tailnet.serveMap

	go http.Serve(must.Get(net.Listen("unix", adminSocket)), http.HandlerFunc(tailnet.serveAdmin))
	listener := must.Get(net.Listen("tcp", addresses[0]+":8080"))
	fmt.Println("ready")
	log.Fatal(http.Serve(listener, server))
}
