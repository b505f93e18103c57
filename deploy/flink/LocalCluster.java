import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import org.apache.flink.api.common.JobID;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.runtime.minicluster.MiniCluster;
import org.apache.flink.runtime.minicluster.MiniClusterConfiguration;
import org.apache.flink.table.api.TableEnvironment;

/**
 * Runs a SQL script on a Flink cluster of two task managers, on loopback.
 *
 * <p>Arguments: the script, and a folder for checkpoints. On standard input, "fail" replaces a task manager,
 * and any line is answered with the numbers of completed and restored checkpoints. It ends with its input.
 */
public class LocalCluster {
    private static final Pattern SET = Pattern.compile("SET '(.*)' = '(.*)'");
    // A semicolon ends a statement, unless it is inside a statement set.
    private static final Pattern STATEMENT = Pattern.compile("(?s)\\s*(EXECUTE STATEMENT SET.*END|.*?);\\n");

    public static void main(String[] arguments) throws Exception {
        Configuration settings = new Configuration();
        for (String key : new String[] {
            "rest.address", "rest.bind-address", "jobmanager.bind-host", "taskmanager.host", "taskmanager.bind-host"
        }) {
            settings.setString(key, "127.0.0.1");
        }
        settings.setString("rest.bind-port", "0");
        settings.setString("parallelism.default", "2");
        settings.setString("execution.checkpointing.dir", Path.of(arguments[1]).toUri().toString());
        MiniCluster cluster = new MiniCluster(new MiniClusterConfiguration.Builder()
                .setConfiguration(settings).setNumTaskManagers(2).setNumSlotsPerTaskManager(1).build());
        cluster.start();

        settings.setString("execution.target", "remote");
        settings.setString("rest.port", String.valueOf(cluster.getRestAddress().get().getPort()));
        TableEnvironment tables = TableEnvironment.create(settings);
        Matcher statements = STATEMENT.matcher(Files.readString(Path.of(arguments[0])).replaceAll("(?m)^\\s*--.*$", ""));
        while (statements.find()) {
            Matcher set = SET.matcher(statements.group(1));
            if (set.matches()) {
                tables.getConfig().set(set.group(1), set.group(2));
            } else {
                tables.executeSql(statements.group(1));
            }
        }

        JobID job = cluster.listJobs().get().iterator().next().getJobId();
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
        int failed = 0;
        for (String line; (line = input.readLine()) != null; ) {
            if (line.equals("fail")) {
                cluster.terminateTaskManager(failed++).get();
                cluster.startTaskManager();
            }
            var counts = cluster.getExecutionGraph(job).get().getCheckpointStatsSnapshot().getCounts();
            System.out.println(counts.getNumberOfCompletedCheckpoints() + " " + counts.getNumberOfRestoredCheckpoints());
        }
        cluster.close();
        System.exit(0);
    }
}
