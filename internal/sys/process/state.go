package process

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// State is what can be known of a process from here.
type State int

const (
	// Unknown means that the process cannot be seen from here, and may be running.
	Unknown State = iota
	// Alive includes stopped processes, and those that are still exiting.
	Alive
	// Dead means that the process has no I/O in flight and will start none.
	Dead
)

// String returns the state as a word.
func (s State) String() string {
	switch s {
	case Alive:
		return "alive"
	case Dead:
		return "dead"
	default:
		return "unknown"
	}
}

var (
	// ErrElsewhere means that the process cannot be identified from here.
	ErrElsewhere = errors.New("it belongs to another host, boot or namespace")
	// errSelf means that the process to be ended is the caller.
	errSelf = errors.New("it is the calling process")
)

// State looks the process up. One from another boot is Unknown even if the
// machine id matches, because cloned hosts share that.
func (id ID) State() State {
	me, err := Self()
	if err != nil || id.Boot != me.Boot || id.PIDNamespace != me.PIDNamespace || id.PID <= 0 {
		return Unknown
	}
	st, err := readStat(strconv.Itoa(id.PID))
	if err != nil || !procIsOurs() || id.Start == 0 || me.Start == 0 {
		// /proc can hide a process (hidepid); the null signal cannot.
		if errors.Is(unix.Kill(id.PID, 0), unix.ESRCH) {
			return Dead
		}
		return Unknown
	}
	if st.start != id.Start || st.exited() {
		return Dead
	}
	return Alive
}

// StateOf returns what this host can tell of an encoded ID.
func StateOf(encoded []byte) State {
	id, err := Decode(encoded)
	if err != nil {
		return Unknown
	}
	return id.State()
}

// PredatesBoot reports whether the process ran on the host of now, before it was
// restarted. A clone with the same name and machine id looks the same, so this
// is no ground for skipping a lease.
func (id ID) PredatesBoot(now ID) bool {
	return id.Machine != "" && id.Machine == now.Machine && id.Host == now.Host && id.Boot != now.Boot
}

// Kill ends the process, and returns nil once it is Dead. A process stuck in
// device I/O outlasts the signal; then Kill returns when ctx ends.
func (id ID) Kill(ctx context.Context) error {
	if err := id.kill(ctx); err != nil {
		return fmt.Errorf("end %v: %w", id, err)
	}
	return nil
}

func (id ID) kill(ctx context.Context) error {
	// The descriptor is taken before the identity is checked, so it cannot
	// refer to a later owner of the pid.
	pidfd, openErr := unix.PidfdOpen(id.PID, 0)
	if openErr == nil {
		defer unix.Close(pidfd)
	}
	switch state := id.State(); {
	case state == Dead:
		return nil
	case state == Unknown:
		return ErrElsewhere
	case id.PID == os.Getpid():
		return errSelf
	case openErr != nil:
		return os.NewSyscallError("pidfd_open", openErr)
	}
	if err := unix.PidfdSendSignal(pidfd, unix.SIGKILL, nil, 0); err != nil && !errors.Is(err, unix.ESRCH) {
		return err
	}
	for polls := 1; id.State() != Dead; polls++ {
		if polls%20 == 0 {
			id.AbortMountsIfExiting()
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("it was killed but has not exited: %w", ctx.Err())
		case <-time.After(5 * time.Millisecond):
		}
	}
	return nil
}
