package main_test

import (
	"bufio"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/internal/trustee/rvpspb"
)

// A pod has the members of a pod's spec that decide what rvctl is started with.
type pod struct {
	Containers []struct {
		Args []string
		Env  []struct {
			Name, Value string
			From        struct {
				Secret struct{ Name, Key string } `yaml:"secretKeyRef"`
			} `yaml:"valueFrom"`
		}
		Mounts []struct {
			Name string
			Path string `yaml:"mountPath"`
		} `yaml:"volumeMounts"`
		Probe struct {
			Get struct{ Path, Scheme string } `yaml:"httpGet"`
		} `yaml:"readinessProbe"`
	}
	Volumes []struct {
		Name      string
		ConfigMap struct{ Name string } `yaml:"configMap"`
		Secret    struct {
			Name  string `yaml:"secretName"`
			Items []struct{ Key, Path string }
		}
	}
}

// start runs the container's command with its mounts in a new folder and its listeners
// on loopback. In cluster, each ConfigMap and Secret is a folder with a file for each key.
func (p pod) start(t *testing.T, cluster *runner) *bufio.Reader {
	container, node := p.Containers[0], newRunner(t)
	mountedAt, moves := map[string]string{}, []string{}
	for _, mount := range container.Mounts {
		mountedAt[mount.Name] = node.path(mount.Path)
		moves = append(moves, mount.Path, node.path(mount.Path))
	}
	for _, volume := range p.Volumes {
		dir := mountedAt[volume.Name]
		testkit.Check(t, os.CopyFS(dir, os.DirFS(cluster.path(volume.ConfigMap.Name+volume.Secret.Name))))
		for _, item := range volume.Secret.Items {
			testkit.Check(t, os.Rename(filepath.Join(dir, item.Key), filepath.Join(dir, item.Path)))
		}
	}
	moved := strings.NewReplacer(moves...).Replace

	for _, env := range container.Env {
		value := moved(env.Value)
		if secret := env.From.Secret; secret.Name != "" {
			value = string(cluster.read(secret.Name + "/" + secret.Key))
		}
		node = node.with(env.Name + "=" + value)
	}
	var args []string
	for _, arg := range container.Args {
		switch flag, _, _ := strings.Cut(arg, "="); flag {
		case "--listen", "--grpc-listen":
			arg = flag + "=127.0.0.1:0"
		case "--sync":
			arg = flag + "=1s"
		}
		args = append(args, moved(arg))
	}
	t.Cleanup(func() { node.lacks("home") }) // the pod's root is read-only
	return node.start(append(args, "--json")...)
}

// createServerKeys fills the Secrets rvctl-keys and rvctl-tls, and returns a client that trusts the certificate.
func createServerKeys(cluster *runner) *http.Client {
	admin, _, _ := ed25519.GenerateKey(nil)
	cluster.write("rvctl-keys/admin.pub", pemText("PUBLIC KEY", must(x509.MarshalPKIXPublicKey(admin))))
	cluster.write("rvctl-keys/ear.key", pkcs8(p256()))

	key := p256()
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	certificate := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	cluster.write("rvctl-tls/tls.crt", pemText("CERTIFICATE", certificate))
	cluster.write("rvctl-tls/tls.key", pkcs8(key))

	roots := x509.NewCertPool()
	roots.AddCert(must(x509.ParseCertificate(certificate)))
	return &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}
}

func TestKubernetesExampleFollowsAPublisher(t *testing.T) {
	t.Parallel()
	var deployment struct {
		Spec struct {
			Replicas int
			Template struct{ Spec pod }
		}
	}
	testkit.Check(t, yaml.Unmarshal(must(os.ReadFile(filepath.Join(testkit.Root(), "examples/kubernetes/rvctl.yaml"))), &deployment))
	if deployment.Spec.Replicas < 2 {
		t.Fatalf("the example has %d replicas", deployment.Spec.Replicas)
	}
	pod := deployment.Spec.Template.Spec

	registry := testserver.RegistryWithLogin(t, "ci", "secret")
	repository, login := "oci://"+registry.Host+"/team/rv", registry.DockerConfig(t, "ci", "secret")
	publisher := newRunner(t).with("DOCKER_CONFIG=" + login)
	publisher.ok(releaseApp("--push", repository)...)

	// What the example's README has the operator create.
	cluster := newRunner(t)
	publisher.ok("trust", "export", cluster.path("."))
	cluster.ok("trust", "add", "--trust", "rvctl-trust/trust.yaml", "platform", repository, "--key", "signer.pub", "--trusted-root", "trusted_root.json")
	cluster.write("rvctl-store/url", testserver.Postgres(t).NewDatabase(t))
	cluster.write("rvctl-registry/.dockerconfigjson", string(must(os.ReadFile(filepath.Join(login, "config.json")))))
	client := createServerKeys(cluster)

	// All start before any is waited for, so that they race to set up the empty database.
	var outputs []*bufio.Reader
	for range deployment.Spec.Replicas {
		outputs = append(outputs, pod.start(t, cluster))
	}
	var replicas []rvpspb.ReferenceValueProviderServiceClient
	for _, stdout := range outputs {
		var addresses struct{ REST, GRPC string }
		testkit.Check(t, json.NewDecoder(stdout).Decode(&addresses))
		probe := pod.Containers[0].Probe.Get
		eventually(t, "the replica is ready", func() bool {
			response, err := client.Get(probe.Scheme + "://" + addresses.REST + probe.Path)
			testkit.Check(t, err)
			defer response.Body.Close()
			return response.StatusCode == http.StatusOK
		})
		connection := must(grpc.NewClient(addresses.GRPC, grpc.WithTransportCredentials(insecure.NewCredentials())))
		t.Cleanup(func() { _ = connection.Close() })
		replicas = append(replicas, rvpspb.NewReferenceValueProviderServiceClient(connection))
	}

	await := func(what string, live bool) {
		for _, replica := range replicas {
			eventually(t, what, func() bool {
				reply, err := replica.QueryReferenceValue(t.Context(), &rvpspb.ReferenceValueQueryRequest{ReferenceValueId: "app"})
				testkit.Check(t, err)
				value := reply.GetReferenceValueResults()
				return value != "" && strings.Contains(value, appDigest) == live
			})
		}
	}
	await("the release has arrived", true)
	publisher.ok("revoke", outBundle, "--reason", "CVE-1", "--push", repository)
	await("the revocation has arrived", false)
}
