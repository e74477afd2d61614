package fusedev

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A request that finds no armed entry waits in its queue, and only an answer takes it from there:
// a new entry does not. If all other requests of that CPU were waiting for this one, they would
// wait for ever. So each new entry is followed by a probe: a request that is answered at once.
//
// The daemon has the kernel send one by asking for no bytes of some regular file's pages. Only a request
// about such a file can wait without end, for another request or for the archive. That file is open, or else
// the request opens or truncates it. So a queue that no file would serve is owed a probe until such a request comes.

const notifyRetrieve = 5

// probeIDs is where the ids of probes begin, far above those that the kernel gives its own requests.
const probeIDs = 1 << 62

// noteFile lets a probe use the file that an entry's request opens or truncates, if it does.
// Its handler may not yet have run by then, and a truncate opens nothing.
func (r *rings) noteFile(e *ringEntry) {
	file, found := e.unopenedFile()
	if !found {
		return
	}
	e.queue.file.Store(file)
	if e.queue.owedProbe.Load() && e.queue.owedProbe.Swap(false) {
		r.dispatcher.askProbe(e.queue)
	}
}

// probe sends a probe to a queue, or leaves it owed one. The caller is locked to its thread, and id is new.
func (r *rings) probe(q *ringQueue, id uint64) {
	// This comes first, so that noteFile either finds it or has stored its file in time.
	q.owedProbe.Store(true)
	var files []uint64
	if file := q.file.Load(); file != 0 {
		files = append(files, file)
	}
	if to := r.responder.Load(); to != nil && to.openFiles != nil {
		files = append(files, to.openFiles()...)
	}
	if len(files) == 0 {
		return
	}
	defer r.pin(q.cpu)()
	for _, ino := range files {
		message := host.AppendUint64(notification(notifyRetrieve), probeIDs+2*id)
		message = append(host.AppendUint64(message, ino), make([]byte, 16)...)
		host.PutUint32(message, uint32(len(message)))
		// This fails for a file that is so new that the kernel does not have it yet, or that it has since forgotten.
		if _, err := unix.Write(r.device, message); err == nil {
			q.owedProbe.Store(false)
			return
		}
	}
}

// pin keeps the calling thread on a CPU.
func (r *rings) pin(cpu int) (undo func()) {
	var only unix.CPUSet
	only.Set(cpu)
	if unix.SchedSetaffinity(0, &only) != nil {
		return func() {} // the CPU has gone offline
	}
	return func() { _ = unix.SchedSetaffinity(0, &r.allowed) }
}

const cpuDir = "/sys/devices/system/cpu"

// countQueues returns how many queues the kernel has. It fails unless a probe can be sent to all that are in use.
func countQueues(allowed *unix.CPUSet) (int, error) {
	text, err := os.ReadFile(cpuDir + "/possible")
	if err != nil {
		return 0, err
	}
	list := strings.TrimSpace(string(text))
	last, err := strconv.Atoi(strings.TrimPrefix(list, "0-"))
	if err != nil || last < 0 {
		return 0, fmt.Errorf("the CPUs %q are not numbered from 0 without gaps", list)
	}
	for cpu := range last + 1 {
		if !allowed.IsSet(cpu) && isOnline(cpu) {
			return 0, fmt.Errorf("it may not run on CPU %d", cpu)
		}
	}
	return last + 1, nil
}

func isOnline(cpu int) bool {
	dir := fmt.Sprint(cpuDir, "/cpu", cpu)
	state, err := os.ReadFile(dir + "/online")
	if errors.Is(err, os.ErrNotExist) {
		_, err = os.Stat(dir) // a CPU that cannot be turned off has no such file
		return err == nil
	}
	return !strings.HasPrefix(string(state), "0")
}
