# The server, for a namespace of its own. Set the image to yours and list your robots, then:
#   kubectl create secret generic redis --from-env-file keys/redis.env
#   kubectl create secret generic server-keys --from-file keys/server
#   kubectl create secret generic allowed-robots --from-file keys/server/allowed
#   kubectl apply -f deploy/kubernetes.yaml
# Clouds stay in Redis unless there is a bucket. Name one with LOOPLINE_STORAGE__URL=s3://BUCKET/PREFIX and its keys:
#   kubectl create secret generic storage --from-env-file storage.env
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: redis}
spec:
  serviceName: redis
  selector: {matchLabels: {app: redis}}
  template:
    metadata: {labels: {app: redis}}
    spec:
      containers:
        - name: redis
          image: redis:7-bookworm
          args: [--appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction, --requirepass, $(REDISCLI_AUTH)]
          env:
            - {name: REDISCLI_AUTH, valueFrom: {secretKeyRef: {name: redis, key: REDIS_PASSWORD}}}
          readinessProbe: {exec: {command: [sh, -c, redis-cli ping | grep -q PONG]}}
          volumeMounts: [{name: store, mountPath: /data}]
  volumeClaimTemplates:
    - metadata: {name: store}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 20Gi}}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: maps}
spec:
  replicas: 1
  selector: {matchLabels: {app: maps}}
  template:
    metadata: {labels: {app: maps}}
    spec:
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: maps
          image: loopline
          args: [service, maps]
          envFrom: [{secretRef: {name: storage, optional: true}}]
          env:
            - {name: REDIS_PASSWORD, valueFrom: {secretKeyRef: {name: redis, key: REDIS_PASSWORD}}}
            - {name: LOOPLINE_NETWORK__REDIS, value: "redis://:$(REDIS_PASSWORD)@redis:6379"}
            - {name: LOOPLINE_SECURITY__KEYS, value: "/keys"}
            - {name: LOOPLINE_NETWORK__UPLINK, value: "tcp://0.0.0.0:7702"}
            - {name: LOOPLINE_NETWORK__QUERIES, value: "tcp://0.0.0.0:7703"}
          readinessProbe: {exec: {command: [loopline, service, maps, --check]}, timeoutSeconds: 10}
          resources: {requests: {cpu: 200m, memory: 400Mi}}
          volumeMounts:
            - {name: keys, mountPath: /keys, readOnly: true}
      volumes:
        - name: keys
          projected:
            defaultMode: 0440
            sources:
              - secret: {name: server-keys}
              - secret:
                  name: allowed-robots
                  optional: true # else a key that leaves the secret would fail the update, and stay allowed
                  items: # one for each robot
                    - {key: r1.pub, path: allowed/r1.pub}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: loops}
spec:
  replicas: 2
  selector: {matchLabels: {app: loops}}
  template:
    metadata: {labels: {app: loops}}
    spec:
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: loops
          image: loopline
          args: [service, loops]
          envFrom: [{secretRef: {name: storage, optional: true}}]
          env:
            - {name: REDIS_PASSWORD, valueFrom: {secretKeyRef: {name: redis, key: REDIS_PASSWORD}}}
            - {name: LOOPLINE_NETWORK__REDIS, value: "redis://:$(REDIS_PASSWORD)@redis:6379"}
          readinessProbe: {exec: {command: [loopline, service, loops, --check]}, timeoutSeconds: 10}
          resources: {requests: {cpu: 200m, memory: 400Mi}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: graph}
spec:
  replicas: 1 # more share the maps, and take over from each other
  selector: {matchLabels: {app: graph}}
  template:
    metadata: {labels: {app: graph}}
    spec:
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: graph
          image: loopline
          args: [service, graph]
          envFrom: [{secretRef: {name: storage, optional: true}}]
          env:
            - {name: REDIS_PASSWORD, valueFrom: {secretKeyRef: {name: redis, key: REDIS_PASSWORD}}}
            - {name: LOOPLINE_NETWORK__REDIS, value: "redis://:$(REDIS_PASSWORD)@redis:6379"}
          readinessProbe: {exec: {command: [loopline, service, graph, --check]}, timeoutSeconds: 10}
          resources: {requests: {cpu: 200m, memory: 400Mi}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: gateway}
spec:
  replicas: 1
  selector: {matchLabels: {app: gateway}}
  template:
    metadata: {labels: {app: gateway}}
    spec:
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: gateway
          image: loopline
          args: [service, gateway]
          envFrom: [{secretRef: {name: storage, optional: true}}]
          env:
            - {name: REDIS_PASSWORD, valueFrom: {secretKeyRef: {name: redis, key: REDIS_PASSWORD}}}
            - {name: LOOPLINE_NETWORK__REDIS, value: "redis://:$(REDIS_PASSWORD)@redis:6379"}
            - {name: LOOPLINE_SECURITY__KEYS, value: "/keys"}
            - {name: LOOPLINE_NETWORK__QUERIES, value: "tcp://maps:7703"}
            - {name: LOOPLINE_NETWORK__HTTP_HOST, value: "0.0.0.0"}
          readinessProbe: {httpGet: {path: /readyz, port: 8080}, timeoutSeconds: 10}
          resources: {requests: {cpu: 200m, memory: 400Mi}}
          volumeMounts:
            - {name: keys, mountPath: /keys, readOnly: true}
      volumes:
        - name: keys
          projected:
            defaultMode: 0440
            sources:
              - secret: {name: server-keys}
---
apiVersion: v1
kind: Service
metadata: {name: redis}
spec: {type: ClusterIP, selector: {app: redis}, ports: [{port: 6379}]}
---
apiVersion: v1
kind: Service
metadata: {name: maps}
spec: {type: ClusterIP, selector: {app: maps}, ports: [{port: 7703}]}
---
apiVersion: v1
kind: Service
metadata: {name: uplink}
spec: {type: LoadBalancer, selector: {app: maps}, ports: [{port: 7702}]}
---
apiVersion: v1
kind: Service
metadata: {name: gateway}
spec: {type: ClusterIP, selector: {app: gateway}, ports: [{port: 8080}]}
