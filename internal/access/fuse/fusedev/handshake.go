package fusedev

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// capabilities are the flags of INIT.
type capabilities uint64

const (
	// capExtended says that the upper 32 flags are present.
	capExtended capabilities = 1 << 30
	// capMapDirect allows shared mappings of a handle whose reads and writes bypass the page cache.
	capMapDirect capabilities = 1 << 36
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

// answerInit sends the handler's reply to INIT, with further capabilities.
func answerInit(device int, first request, h Handler, more capabilities) error {
	reply := newBuffer(smallSize).forReply()
	reply = reply[:h(first, reply)]
	if len(reply) < outHeaderSize+initReplyUpper+4 {
		return errors.New("greet the kernel: its version of FUSE is not understood")
	}
	accept(reply, more)
	_, err := unix.Write(device, reply)
	if err == nil {
		err = unix.SetNonblock(device, true)
	}
	if err != nil {
		return fmt.Errorf("greet the kernel: %w", err)
	}
	return nil
}

// accept adds capabilities to a reply to INIT.
func accept(reply []byte, more capabilities) {
	more |= capExtended
	lower, upper := reply[outHeaderSize+initFlags:], reply[outHeaderSize+initReplyUpper:]
	host.PutUint32(lower, host.Uint32(lower)|uint32(more))
	host.PutUint32(upper, host.Uint32(upper)|uint32(more>>32))
}
