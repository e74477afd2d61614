package workload

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// IO500Programs must be on the PATH for the table [IO500]. The mpirun must be MPICH's.
var IO500Programs = []string{"ior", "mdtest", "mpirun"}

// signature seeds the data, so that a later run of a program knows what an earlier one wrote.
const signature = "27"

// stonewall returns the seconds after which the faster rank stops writing. The other then catches up.
func (s Size) stonewall() int { return max(int(s.Limit.Seconds()), 1) }

// mdtestFiles returns the most files that one rank creates.
func (s Size) mdtestFiles() int { return s.Files * 5 / workers }

// swapped gives each rank the other's mount. Every phase but the first runs so,
// and thus a rank's files are read and removed through the mount that did not write
// them. The programs' own options for that shift ranks by hosts, or by two for
// mdtest's reads, and with two ranks on one host either is no shift at all.
func (s *scratch) swapped() [workers]string { return [workers]string{s.b, s.a} }

// mpirun runs one rank on each mount, and returns what they print. MPI listens on
// every address and trusts whoever connects, so it gets a network of its own.
func mpirun(mounts [workers]string, rank func(dir string) []string) (string, error) {
	args := slices.Concat(
		[]string{"-c", `ip link set lo up && exec mpirun "$@"`, "sh", "-launcher", "fork", "-hosts", "127.0.0.1", "-localhost", "127.0.0.1"},
		[]string{"-n", "1"}, rank(mounts[0]), []string{":", "-n", "1"}, rank(mounts[1]))
	cmd := exec.Command("sh", args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	output, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%q: %w\n%s", rank(mounts[0]), err, output)
	}
	// After wrong data, mdtest exits 0, and ior with the number of errors modulo 256.
	if verificationFailed.Match(output) {
		return "", fmt.Errorf("%q read %w:\n%s", rank(mounts[0]), errWrongBytes, output)
	}
	return string(output), nil
}

var verificationFailed = regexp.MustCompile(`(?i)ERROR: verifying|incorrect data`)

// numberAfter returns the positive number that follows a label at the start of a line.
func numberAfter(label, output string) (float64, error) {
	for line := range strings.Lines(output) {
		rest, found := strings.CutPrefix(strings.TrimSpace(line), label)
		words := strings.Fields(strings.TrimLeft(rest, " :"))
		if !found || len(words) == 0 {
			continue
		}
		if number, err := strconv.ParseFloat(words[0], 64); err == nil && number > 0 {
			return number, nil
		}
	}
	return 0, fmt.Errorf("no figure follows %q in:\n%s", label, output)
}

// phase runs one phase of a program, and records the rate that it prints after label.
func (s *scratch) phase(row, label string, mounts [workers]string, rank func(dir string) []string) error {
	output, err := mpirun(mounts, rank)
	if err != nil {
		return err
	}
	rate, err := numberAfter(label, output)
	s.figures[row] = Figure{Value: rate}
	return err
}

// withStatusFile gives work a file outside the mounts, in which a program leaves how far it got before the stonewall.
func withStatusFile(work func(path string) error) error {
	dir, err := os.MkdirTemp("", "scout-stonewall-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	return work(dir + "/status")
}

// An iorShape is a way for IOR to write records, which it then reads and removes.
type iorShape struct {
	name       string
	recordSize int
	records    int // for each rank, at most
	flags      []string
}

func easyIOR(s Size) iorShape { return iorShape{"ior-easy", 2 * mib, s.MiB / 2, []string{"-F"}} }

func hardIOR(s Size) iorShape {
	return iorShape{"ior-hard", hardRecord, s.MiB / workers * mib / hardRecord, nil}
}

// mib returns the most that a rank writes, rounded up.
func (shape iorShape) mib() int { return (shape.records*shape.recordSize + mib - 1) / mib }

func (shape iorShape) command(records string, flags ...string) func(dir string) []string {
	size := strconv.Itoa(shape.recordSize)
	return func(dir string) []string {
		// With -l offset each page names its place, so a record in the wrong place is found too.
		common := []string{"ior", "-a", "POSIX", "-o", dir + "/data", "-t", size, "-b", size, "-s", records, "-g", "-G", signature, "-l", "offset"}
		return slices.Concat(common, shape.flags, flags)
	}
}

func (shape iorShape) run(s *scratch) error {
	// When two mounts of MooseFS create one file at once, one can get EEXIST, even
	// without O_EXCL. So the file that ranks share is made first, and -E keeps it.
	if err := createSynced(s.a+"/data", nil); err != nil {
		return err
	}
	return withStatusFile(func(status string) error {
		write := shape.command(strconv.Itoa(shape.records), "-w", "-e", "-k", "-E",
			"-D", strconv.Itoa(s.stonewall()), "-O", "stoneWallingWearOut=1", "-O", "stoneWallingStatusFile="+status)
		if err := s.phase(shape.name+"-write", "write", s.mounts(), write); err != nil {
			return err
		}
		written, err := os.ReadFile(status)
		if err != nil {
			return err
		}
		s.outwaitCaches()
		if err := s.dropCaches(); err != nil {
			return err
		}
		read := shape.command(strings.TrimSpace(string(written)), "-r", "-R", "--warningAsErrors")
		return s.phase(shape.name+"-read", "read", s.swapped(), read)
	})
}

// An mdtestShape is a way for mdtest to create files, and the phases that follow.
type mdtestShape struct {
	name   string
	flags  []string
	phases []mdtestPhase
}

type mdtestPhase struct {
	name, label string
	flags       []string
	cold        bool
}

var (
	mdtestStat   = mdtestPhase{"stat", "File stat", []string{"-T"}, true}
	mdtestRead   = mdtestPhase{"read", "File read", []string{"-E", "-X"}, true}
	mdtestDelete = mdtestPhase{"delete", "File removal", []string{"-r", "-Y"}, false}

	easyMdtest = mdtestShape{"mdtest-easy", []string{"-u", "-L"}, []mdtestPhase{mdtestStat, mdtestDelete}}
	hardMdtest = mdtestShape{
		"mdtest-hard", []string{"-t", "-w", strconv.Itoa(smallSize), "-e", strconv.Itoa(smallSize), "--dataPacketType=offset"},
		[]mdtestPhase{mdtestStat, mdtestRead, mdtestDelete},
	}
)

func (shape mdtestShape) command(s Size, status string, flags ...string) func(dir string) []string {
	return func(dir string) []string {
		// A file that is missing is only a warning to mdtest.
		common := []string{"mdtest", "-a", "POSIX", "-d", dir, "-F", "-n", strconv.Itoa(s.mdtestFiles()), "-x", status, "-G", signature, "--warningAsErrors"}
		return slices.Concat(common, shape.flags, flags)
	}
}

func (shape mdtestShape) run(s *scratch) error {
	return withStatusFile(func(status string) error {
		write := shape.command(s.Size, status, "-C", "-Y", "-W", strconv.Itoa(s.stonewall()))
		if err := s.phase(shape.name+"-write", "File creation", s.mounts(), write); err != nil {
			return err
		}
		for _, p := range shape.phases {
			if p.cold {
				if err := s.dropCaches(); err != nil {
					return err
				}
			}
			if err := s.phase(shape.name+"-"+p.name, p.label, s.swapped(), shape.command(s.Size, status, p.flags...)); err != nil {
				return err
			}
		}
		return nil
	})
}
