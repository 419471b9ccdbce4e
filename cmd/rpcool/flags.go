package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	osuser "os/user"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"example.com/rpcool/daemon"
)

// byteSize is a flag such as 512MiB.
type byteSize uint64

func (b *byteSize) Type() string { return "size" }

func (b *byteSize) String() string {
	if *b == 0 {
		return "0" // which --help takes for no default
	}
	return humanize.IBytes(uint64(*b))
}

func (b *byteSize) Set(text string) error {
	n, err := humanize.ParseBytes(text)
	if err != nil || n == 0 || n > 1<<60 || strings.Contains(text, ",") { // ParseBytes takes 1,5 for 15
		return errors.New("give a size above 0, such as 512MiB or 2TiB")
	}
	*b = byteSize(n)
	return nil
}

// groupList is a flag for groups, by number or by name.
type groupList []uint32

func (g *groupList) Type() string   { return "group" }
func (g *groupList) String() string { return strings.Trim(fmt.Sprint([]uint32(*g)), "[]") }

func (g *groupList) Set(text string) error {
	if group, err := osuser.LookupGroup(text); err == nil {
		text = group.Gid
	}
	gid, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return errors.New("there is no such group; give its number")
	}
	*g = append(*g, uint32(gid))
	return nil
}

// tlsFlags are the files that a tls.Config is read from.
type tlsFlags struct{ prefix, ca, cert, key string }

func (f *tlsFlags) define(cmd *cobra.Command, prefix, ca string) {
	f.prefix = prefix
	cmd.Flags().StringVar(&f.ca, prefix+"-ca", "", "PEM `file` of the authorities that vouch for "+ca)
	cmd.Flags().StringVar(&f.cert, prefix+"-cert", "", "PEM `file` of this host's certificate, read again for each connection")
	cmd.Flags().StringVar(&f.key, prefix+"-key", "", "PEM `file` of its key")
	cmd.MarkFlagsRequiredTogether(prefix+"-cert", prefix+"-key")
}

// read returns nil if no file was named.
func (f *tlsFlags) read() (*tls.Config, error) {
	if f.ca == "" && f.cert == "" {
		return nil, nil
	}
	cfg := &tls.Config{MinVersion: tls.VersionTLS12}
	if f.ca != "" {
		pem, err := os.ReadFile(f.ca)
		if err != nil {
			return nil, fmt.Errorf("--%s-ca: %w", f.prefix, err)
		}
		if cfg.RootCAs = x509.NewCertPool(); !cfg.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--%s-ca: %s holds no certificate in PEM form", f.prefix, f.ca)
		}
	}
	if f.cert == "" {
		return cfg, nil
	}
	load := func() (*tls.Certificate, error) {
		pair, err := tls.LoadX509KeyPair(f.cert, f.key)
		if err != nil {
			return nil, fmt.Errorf("--%s-cert and --%[1]s-key: %w", f.prefix, err)
		}
		return &pair, nil
	}
	cfg.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return load() }
	cfg.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return load() }
	_, err := load()
	return cfg, err
}

// etcdFlags are the files that a daemon.Etcd is read from.
type etcdFlags struct {
	tls      tlsFlags
	password string
}

func (f *etcdFlags) define(cmd *cobra.Command, e *daemon.Etcd) {
	flags := cmd.Flags()
	flags.StringSliceVar(&e.Endpoints, "etcd", nil, "comma-separated `endpoints` of an etcd cluster (default: embedded, with no TCP port)")
	flags.StringVar(&e.Prefix, "etcd-prefix", "/rpcool", "`prefix` of this cluster's keys")
	f.tls.define(cmd, "etcd", "etcd (default for https: the system's)")
	flags.StringVar(&e.User, "etcd-user", "", "etcd user's `name`")
	flags.StringVar(&f.password, "etcd-password-file", "", "`file` that holds the user's password")
	cmd.MarkFlagsRequiredTogether("etcd-user", "etcd-password-file")
}

func (f *etcdFlags) read(e *daemon.Etcd) (err error) {
	if f.password != "" {
		text, err := os.ReadFile(f.password)
		if err != nil {
			return fmt.Errorf("--etcd-password-file: %w", err)
		}
		if e.Password = strings.TrimRight(string(text), "\r\n"); e.Password == "" {
			return fmt.Errorf("--etcd-password-file: %s is empty", f.password)
		}
	}
	e.TLS, err = f.tls.read()
	return err
}
