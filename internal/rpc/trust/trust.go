// Package trust turns a volume's cluster key into mutual TLS.
//
// Whoever can read the device is a member. Every member derives the same
// Ed25519 key pair from the cluster key, and accepts exactly the peers that
// prove in the handshake that they hold it. The certificate only carries the
// public key: its names and dates are never looked at, so neither DNS nor a
// wrong clock can lock a member out.
package trust

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"time"
)

// purpose separates this use of the cluster key from others. Nodes that differ
// in it cannot talk to each other.
const purpose = "scout mutual TLS 1"

// ErrNotMember fails a handshake with a peer that holds another key.
var ErrNotMember = errors.New("the peer is not a member of this volume: it holds another cluster key")

// Config returns a TLS configuration for both ends of a connection.
func Config(clusterKey [32]byte) (*tls.Config, error) {
	seed, err := hkdf.Key(sha256.New, clusterKey[:], nil, purpose, ed25519.SeedSize)
	if err != nil {
		return nil, fmt.Errorf("derive the TLS key: %w", err)
	}
	private := ed25519.NewKeyFromSeed(seed)
	public := private.Public().(ed25519.PublicKey)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		Subject:      pkix.Name{CommonName: "scout"},
		NotBefore:    time.Unix(0, 0),
		NotAfter:     time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return nil, fmt.Errorf("make the TLS certificate: %w", err)
	}
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}},
		SessionTicketsDisabled: true,

		// These two turn off the checks of chains, names and dates. The pinned
		// key below takes their place, at both ends.
		ClientAuth:         tls.RequireAnyClientCert,
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !public.Equal(state.PeerCertificates[0].PublicKey) {
				return ErrNotMember
			}
			return nil
		},
	}, nil
}
