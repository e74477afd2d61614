package main

import (
	"errors"
	"fmt"
	"math"
	"net"
	"strconv"

	"github.com/scout-archive/scout/internal/access/exporter"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// metricsAddress is HOST:PORT as a flag. With port 0, there is none.
type metricsAddress struct {
	host string
	port int
}

func (a *metricsAddress) Set(text string) error {
	if text == "" {
		*a = metricsAddress{}
		return nil
	}
	host, digits, err := net.SplitHostPort(text)
	port, portErr := strconv.ParseUint(digits, 10, 16)
	if err != nil || portErr != nil || port == 0 {
		return errors.New("use HOST:PORT, such as 127.0.0.1:9470, or :PORT for every interface")
	}
	*a = metricsAddress{host, int(port)}
	return nil
}

func (a *metricsAddress) String() string {
	if a.port == 0 {
		return ""
	}
	return net.JoinHostPort(a.host, strconv.Itoa(a.port))
}

func (*metricsAddress) Type() string { return "address" }

// fits reports whether there are that many ports from this one up.
func (a metricsAddress) fits(ports int) bool { return a.port+ports-1 <= math.MaxUint16 }

// args returns the flags for a child that takes the i-th port from this one.
func (a metricsAddress) args(i int) []string {
	if a.port == 0 {
		return nil
	}
	a.port += i
	return []string{"--metrics", a.String()}
}

func (n *node) listenForScrapes() (err error) {
	if n.metrics.port == 0 {
		return nil
	}
	n.exporter, err = exporter.Listen(n.metrics.String(), n.Log)
	if err != nil {
		return fmt.Errorf("cannot serve metrics: %w; give --metrics another address", err)
	}
	return nil
}

func (n *node) startExporting(c *member.Member) {
	if n.exporter == nil {
		return
	}
	n.exporter.Start(exporter.NodeOf(c, cli.Version(), n.Agent != nil))
}

func (n *node) stopExporting() {
	if n.exporter != nil {
		n.exporter.Close()
	}
}
