package fusedev

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// capabilities are the flags of INIT.
type capabilities uint64

const (
	// capExtended says that the upper 32 flags are present.
	capExtended capabilities = 1 << 30
	// capMapDirect allows shared mappings of a handle whose reads and writes bypass the page cache.
	capMapDirect capabilities = 1 << 36
	// capRings has requests sent over io_uring. It is offered only if the module's enable_uring is set.
	capRings capabilities = 1 << 41
	// capSyncFS has sync and syncfs sent to a plain mount. It is of protocol 7.47, and offered only to root.
	capSyncFS capabilities = 1 << 44
)

// Where the two halves of the flags lie in INIT and in its reply, after the header.
const (
	initFlags        = 12
	initRequestUpper = 16
	initReplyUpper   = 32
)

// initMinor is where INIT has the protocol's minor version.
const initMinor = 4

// errOldKernel means that the kernel's FUSE lacks what Scout needs.
var errOldKernel = errors.New("this kernel cannot map files that nodes share, as its FUSE is older than Linux 6.6; " +
	"boot Linux 6.12 or later, which on Debian 12 is the package linux-image-6.12-amd64")

// offered returns the capabilities that an INIT offers.
func (r request) offered() capabilities {
	lower := capabilities(uint32(r.field(initFlags)))
	if lower&capExtended == 0 {
		return lower
	}
	return lower | capabilities(uint32(r.field(initRequestUpper)))<<32
}

// receiveInit returns the kernel's first request. It refuses a kernel that is too old.
func receiveInit(device int) (request, error) {
	s := &server{fd: device, input: newBuffer(requestSize)}
	first, err := s.next()
	if err != nil {
		return nil, fmt.Errorf("greet the kernel: %w", err)
	}
	return first, checkKernel(first)
}

// checkKernel goes by what INIT offers and not by the version, since distributions add features to old kernels.
func checkKernel(first request) error {
	if first.offered()&capMapDirect == 0 {
		return errOldKernel
	}
	return nil
}

// A transport is the ways by which requests come.
type transport struct {
	// device is the /dev/fuse, close-on-exec: a child that inherited it would keep
	// the mount hanging after the daemon's death.
	device int
	// rings is nil if all requests come through the device. If the kernel offers
	// them and the options allow them, noRings then says why.
	rings   *rings
	noRings error
}

// answerInit sends the handler's reply to INIT, with further capabilities.
func (t *transport) answerInit(first request, s settings, h Handler, more capabilities) error {
	reply := newBuffer(smallSize).forReply()
	reply = reply[:h(first, reply)]
	if len(reply) < outHeaderSize+initReplyUpper+4 {
		return errors.New("greet the kernel: its version of FUSE is not understood")
	}
	if first.offered()&capRings != 0 && !s.noRings {
		t.rings, t.noRings = newRings(t.device)
	}
	if t.rings != nil {
		more |= capRings
	}
	accept(reply, more)
	_, err := unix.Write(t.device, reply)
	if err == nil {
		err = unix.SetNonblock(t.device, true)
	}
	if err == nil && t.rings != nil {
		err = t.rings.arm()
	}
	if err != nil {
		return fmt.Errorf("greet the kernel: %w", err)
	}
	return nil
}

// file returns the device as a file whose reads do not block. It blocks while the file is made, or
// Go's poller would watch it, and every request would wake a thread that has nothing to do.
func (t *transport) file() (*os.File, error) {
	err := unix.SetNonblock(t.device, false)
	f := os.NewFile(uintptr(t.device), "/dev/fuse")
	return f, errors.Join(err, unix.SetNonblock(t.device, true))
}

// close ends a connection that has never been served.
func (t *transport) close() {
	_ = t.rings.stop() // the caller has a failure of its own to report
	unix.Close(t.device)
}

// accept adds capabilities to a reply to INIT.
func accept(reply []byte, more capabilities) {
	more |= capExtended
	lower, upper := reply[outHeaderSize+initFlags:], reply[outHeaderSize+initReplyUpper:]
	host.PutUint32(lower, host.Uint32(lower)|uint32(more))
	host.PutUint32(upper, host.Uint32(upper)|uint32(more>>32))
}
