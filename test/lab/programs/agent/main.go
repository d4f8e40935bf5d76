// Agent runs commands for the tests inside a lab machine, whether namespace or VM.
// It speaks JSON lines on its standard streams, or on the device named by its argument,
// so it needs no network and keeps working while a test breaks one.
package main

import (
	"bytes"
	"encoding/json"
	"log"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"
)

// A request starts Argv, or sends Signal to the command started under the same ID.
type request struct {
	ID     int
	Argv   []string
	Stdin  []byte
	Signal int
}

type event struct {
	ID   int    `json:"id"`
	Kind string `json:"kind"`
	Data []byte `json:"data,omitempty"`
	Code int    `json:"code"`
}

type agent struct {
	mu      sync.Mutex
	events  *json.Encoder
	running sync.Map
}

func (a *agent) emit(e event) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.events.Encode(e)
}

type stream struct {
	agent *agent
	id    int
	kind  string
}

func (s stream) Write(data []byte) (int, error) {
	s.agent.emit(event{ID: s.id, Kind: s.kind, Data: data})
	return len(data), nil
}

func (a *agent) start(r request) {
	cmd := exec.Command(r.Argv[0], r.Argv[1:]...)
	cmd.Stdin = bytes.NewReader(r.Stdin)
	cmd.Stdout = stream{a, r.ID, "stdout"}
	cmd.Stderr = stream{a, r.ID, "stderr"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	// A child left in the background may hold the pipes open for ever.
	cmd.WaitDelay = 2 * time.Second
	if err := cmd.Start(); err != nil {
		cmd.Stderr.Write([]byte(err.Error()))
		a.emit(event{ID: r.ID, Kind: "exit", Code: 127})
		return
	}
	a.running.Store(r.ID, cmd.Process)
	go func() {
		cmd.Wait()
		a.running.Delete(r.ID)
		a.emit(event{ID: r.ID, Kind: "exit", Code: shellStatus(cmd.ProcessState)})
	}()
}

func shellStatus(state *os.ProcessState) int {
	if status := state.Sys().(syscall.WaitStatus); status.Signaled() {
		return 128 + int(status.Signal())
	}
	return state.ExitCode()
}

func main() {
	in, out := os.Stdin, os.Stdout
	if len(os.Args) > 1 {
		port, err := os.OpenFile(os.Args[1], os.O_RDWR, 0)
		if err != nil {
			log.Fatal(err)
		}
		in, out = port, port
	}
	a := &agent{events: json.NewEncoder(out)}
	a.emit(event{Kind: "ready"})
	for requests := json.NewDecoder(in); ; {
		var r request
		if requests.Decode(&r) != nil {
			return
		}
		if r.Signal == 0 {
			a.start(r)
		} else if process, ok := a.running.Load(r.ID); ok {
			process.(*os.Process).Signal(syscall.Signal(r.Signal))
		}
	}
}
