// Control is the lab's tailnet: a coordination server, and a DERP and a STUN server on each address.
//
// Usage: control ADMIN_SOCKET IPV4,IPV6...
package main

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"

	"tailscale.com/derp/derpserver"
	"tailscale.com/net/stunserver"
	"tailscale.com/tailcfg"
	"tailscale.com/tstest/integration/testcontrol"
	"tailscale.com/types/key"
	"tailscale.com/util/must"
)

const derpPort = 8443

func serveTLS(handler http.Handler, address string, port int) {
	server := httptest.NewUnstartedServer(handler)
	server.Listener = must.Get(net.Listen("tcp", net.JoinHostPort(address, fmt.Sprint(port))))
	server.StartTLS()
}

func serveRegion(id int, addresses []string) *tailcfg.DERPRegion {
	relay := derpserver.Handler(derpserver.New(key.NewNode(), log.Printf))
	for _, address := range addresses {
		serveTLS(relay, address, derpPort)
		stun := stunserver.New(context.Background())
		must.Do(stun.Listen(net.JoinHostPort(address, "3478")))
		go stun.Serve()
	}

	code := fmt.Sprintf("lab%d", id)
	return &tailcfg.DERPRegion{RegionID: id, RegionCode: code, Nodes: []*tailcfg.DERPNode{{
		Name: code, RegionID: id, HostName: addresses[0], IPv4: addresses[0], IPv6: addresses[1],
		DERPPort: derpPort, InsecureForTests: true,
	}}}
}

func main() {
	adminSocket, addresses := os.Args[1], os.Args[2:]
	regions := map[int]*tailcfg.DERPRegion{}
	for i, address := range addresses {
		regions[i+1] = serveRegion(i+1, strings.Split(address, ","))
	}
	server := &testcontrol.Server{
		DERPMap:          &tailcfg.DERPMap{Regions: regions},
		DNSConfig:        &tailcfg.DNSConfig{Proxied: true},
		MagicDNSDomain:   "lab.example",
		ExplicitBaseURL:  "http://" + regions[1].Nodes[0].IPv4 + ":8080",
		AllNodesSameUser: true,
		SSHPolicy:        &tailcfg.SSHPolicy{},
	}
	tailnet := newTailnet(server)
	server.AltMapStream = tailnet.serveMap

	go http.Serve(must.Get(net.Listen("unix", adminSocket)), http.HandlerFunc(tailnet.serveAdmin))
	// A tailscaled that has just lost its connection comes back on 443.
	serveTLS(server, "", 443)
	listener := must.Get(net.Listen("tcp", ":8080"))
	fmt.Println("ready")
	log.Fatal(http.Serve(listener, server))
}
